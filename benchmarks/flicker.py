"""How close each way of deflickering comes to the truth. The parts with real stacks need the test
data, whose `oracles/flicker.py` plants the flicker and scores the results.

    python benchmarks/flicker.py [planted] [speed] [length]
"""

import runpy
import time
import tracemalloc

import numpy as np
from skimage.exposure import match_histograms

import napari_emgrad as eg

import measure

SEEDS = (0, 1, 2)


def matched_histograms(stack):
    """Each slice gets the histogram of the whole stack."""
    sample = np.ascontiguousarray(stack[:, ::4, ::4]).reshape(len(stack), -1)
    return np.array([match_histograms(plane, sample) for plane in stack])


def planted():
    oracle = runpy.run_path(measure.DATA.parent / "oracles/flicker.py")
    vnc = measure.real_stack("em-vnc-stack1/raw")
    flyem = measure.real_stack("em-flyem-medulla-z000-079/raw")
    stacks = {"VNC": vnc, "FlyEM": flyem, "FlyEM in resin": oracle["in_resin"](flyem, 0)}
    methods = {
        "not corrected": np.asarray,
        "mean and deviation": oracle["match_mean_and_deviation"],
        "histogram matching": matched_histograms,
        "alpha=0.001": eg.deflicker,
        "auto": lambda stack: eg.deflicker(stack, alpha="auto"),
    }
    kinds = oracle["KINDS"]
    for name, clean in stacks.items():
        errors = {method: np.empty((len(kinds), len(SEEDS))) for method in methods}
        for row, column in np.ndindex(len(kinds), len(SEEDS)):
            stack = oracle["plant"](clean, kinds[row], SEEDS[column])
            for method, correct in methods.items():
                errors[method][row, column] = oracle["error"](correct(stack), clean)

        print(f"{name:22}", *(f"{kind:>8}" for kind in (*kinds, "mean")))
        for method, table in errors.items():
            means = (*table.mean(axis=1), table.mean())
            print(f"  {method:20}", *(f"{error:8.2f}" for error in means))
        behind = (errors["auto"] - errors["mean and deviation"]).max()
        print(f"  In its worst case, auto is {behind:.2f} behind mean and deviation.", flush=True)


def speed():
    stack = np.stack(list(measure.flickering_slices((60, 2048, 2048))))
    fixed, automatic = measure.median_seconds(
        lambda: np.asarray(eg.deflicker(stack)),
        lambda: np.asarray(eg.deflicker(stack, alpha="auto")),
        rounds=9,
    )
    print(
        f"60 x 2048 x 2048 in memory: fast {fixed:.3f} s, "
        f"auto {automatic:.3f} s ({automatic / fixed:.2f}x)"
    )


def length():
    random = np.random.default_rng(0)
    for depth in (1000, 10_000):
        stack = random.integers(100, 140, (depth, 64, 64), np.uint8)
        stack += random.integers(0, 40, (depth, 1, 1), np.uint8)
        eg.deflicker(stack[:20], alpha="auto")
        start = time.perf_counter()
        eg.deflicker(stack, alpha="auto")
        seconds = time.perf_counter() - start
        tracemalloc.start()
        eg.deflicker(stack, alpha="auto")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{depth} slices of 64 x 64: {seconds:.1f} s, {peak / 1e6:.0f} MB beside the input")


if __name__ == "__main__":
    measure.run_parts(planted, speed, length)
