"""Speed, memory and convergence of the multigrid solver, each beside its baseline.

    python benchmarks/multigrid.py [table] [decay] [peer] [deflicker] [memory] [missing]

Uses the Kasthuri stack if it is there, else a generated one of its size. Needs the `bench` extra.
"""

import time
import tracemalloc

import numpy as np
from scipy import sparse

import napari_emgrad as eg

import measure

DISCRETIZATIONS = ("constant", "hybrid", "linear")
PAPER_RATES = (0.23, 0.11, 0.04)
PAPER_MVOXELS_PER_SECOND = 5
VIDEO_MEGABYTES = 185


def in_slice_gradients(stack):
    signed = stack.astype(np.int16)
    return [None, *(np.diff(signed, axis=axis, append=np.int16(0)) for axis in (1, 2))]


def allocated_megabytes(work):
    """The peak of what `work` allocates, so without its inputs and the libraries."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table():
    stack = measure.em_stack()
    gradients = in_slice_gradients(stack)
    print(
        "Table 1: diffusion with two cycles, then screening with one; streaming from scratch files"
    )
    for discretization in DISCRETIZATIONS:
        options = {"discretization": discretization, "memory": "500MB"}
        diffused = np.asarray(eg.solve_poisson(stack, gradients, **options).volume)
        screening = {"alpha": 0.01, "weights": (0, 1, 1), "cycles": 1}
        figures = [
            _time_memory_residual(stack, gradients, options),
            _time_memory_residual(diffused, gradients, options | screening),
        ]
        print(f"  {discretization:9} diffusion {figures[0]};  screening {figures[1]}")


def _time_memory_residual(values, gradients, options):
    def run():
        return eg.solve_poisson(values, gradients, **options).residuals[-1]

    residual, (seconds,) = run(), measure.median_seconds(run, rounds=1)
    return f"{seconds:5.2f} s{allocated_megabytes(run):5.0f} MB {residual:.1e}"


def decay():
    stack = measure.em_stack()
    gradients = in_slice_gradients(stack)
    print("Figure 3: the diffusion's residual in float64, at each cycle's end (seconds)")
    for discretization, paper in zip(DISCRETIZATIONS, PAPER_RATES, strict=True):
        options = {"discretization": discretization, "precision": "float64"}
        eg.solve_poisson(stack[:9, :300, :300], **options)  # compiles
        residuals, seconds = _timed_cycles(stack, gradients, options)
        above_rounding = residuals[residuals > 1e-13]
        rates = above_rounding[1:] / above_rounding[:-1]
        mean = rates.prod() ** (1 / len(rates))
        print(f"  {discretization}: mean rate {mean:.3f}, worst {rates.max():.3f}, paper {paper}")
        print("   ", *(f"{r:.1e} ({s:.1f})" for r, s in zip(residuals, seconds, strict=True)))


def _timed_cycles(stack, gradients, options):
    start, ends = time.perf_counter(), {}

    def note(stage, done, total):
        if stage.startswith("Cycle"):
            ends[stage] = time.perf_counter() - start

    solution = eg.solve_poisson(stack, gradients, cycles=10, progress=note, **options)
    return np.array(solution.residuals), list(ends.values())


def peer():
    import pyamg

    stack = measure.em_stack()[:, :384, :384]
    gradients, tolerance = in_slice_gradients(stack), 1e-6
    matrix, right_side = _diffusion_system(stack)
    start, answers = stack.ravel().astype(float), {}

    def ours():
        solution = eg.solve_poisson(stack, gradients, tolerance=tolerance, precision="float64")
        answers["emgrad"] = np.asarray(solution.volume).ravel()

    def theirs(name):
        hierarchy = getattr(pyamg, name)(matrix)
        answers[name] = hierarchy.solve(right_side, start, tol=tolerance, accel="cg")

    print(f"Diffusion of {stack.shape} in float64 to {tolerance:g}; pyamg's matrix is given to it")
    seconds = {"emgrad": measure.median_seconds(ours)[0]}
    for name in ("ruge_stuben_solver", "smoothed_aggregation_solver"):
        begin = time.perf_counter()
        theirs(name)
        seconds[name] = time.perf_counter() - begin
    for name, answer in answers.items():
        residual = np.linalg.norm(right_side - matrix @ answer) / np.linalg.norm(right_side)
        ratio = seconds[name] / seconds["emgrad"]
        print(f"  {name:28}{seconds[name]:6.2f} s{ratio:6.1f}x  residual {residual:.1e}")


def _diffusion_system(stack, beta_z=0.1):
    def laplacian(size):
        difference = sparse.eye(size - 1, size, k=1) - sparse.eye(size - 1, size)
        return difference.T @ difference

    along_z, along_y, along_x = map(laplacian, stack.shape)
    in_slice = sparse.kronsum(along_x, along_y)
    right_side = (in_slice @ stack.reshape(len(stack), -1).T.astype(float)).T.ravel()
    return sparse.kronsum(in_slice, beta_z * along_z).tocsr(), right_side


def deflicker():
    stack = measure.em_stack()
    print("Both stages at the paper's settings, from an array to an array")
    for memory in (None, "500MB"):
        (seconds,) = measure.median_seconds(
            lambda memory=memory: np.asarray(
                eg.deflicker(stack, alpha="paper", method="multigrid", memory=memory)
            )
        )
        rate = stack.size / seconds / 1e6
        print(
            f"  {'streaming' if memory else 'in memory'} {seconds:5.2f} s {rate:5.1f} Mvoxel/s, "
            f"{rate / PAPER_MVOXELS_PER_SECOND:.1f}x the paper"
        )


@measure.in_temporary_folder
def memory(folder):
    print(f"Suppressing gradients in 1080 x 1920 frames; the paper needs {VIDEO_MEGABYTES} MB")
    for depth in (40, 400):
        frames = measure.save_slices(folder / "in", (depth, 1080, 1920))
        out = folder / f"{depth}.zarr"
        process = measure.peak_megabytes("filter", frames, out, "--memory", "580MB")
        volume = eg.open_volume(frames)
        eg.suppress_gradients(volume[:9, :300, :300], memory="40MB")  # loads the kernels
        buffers = allocated_megabytes(
            lambda volume=volume: eg.suppress_gradients(volume, memory="580MB")
        )
        print(f"  {depth:3} frames: buffers {buffers:4.0f} MB, whole process {process:4.0f} MB")


def missing():
    complete = measure.em_stack()
    lost = np.ones(complete.shape, bool)
    widths = np.random.default_rng(0).integers(0, 61, (len(lost), 4))
    for z, (top, bottom, left, right) in enumerate(widths):
        lost[z, top : lost.shape[1] - bottom, left : lost.shape[2] - right] = z == len(lost) // 3
    damaged = np.where(lost, 0, complete)
    runs = (
        lambda: np.asarray(eg.deflicker(complete, nodata=None)),
        lambda: np.asarray(eg.deflicker(damaged)),
        lambda: np.asarray(eg.deflicker(damaged, nodata=None)),
    )
    plain, masked, _ = measure.median_seconds(*runs, rounds=9)
    expected, *results = (run().astype(np.float32) for run in runs)
    errors = [np.sqrt(np.mean((result - expected)[~lost] ** 2)) for result in results]
    print(
        f"Margins of up to 60 pixels and a blank slice: {masked / plain:.1f}x the unmasked "
        f"{plain:.3f} s; {errors[0]:.2f} grey levels RMS off, and {errors[1]:.1f} if ignored"
    )


if __name__ == "__main__":
    measure.run_parts(table, decay, peer, deflicker, memory, missing)
