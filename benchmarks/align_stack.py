"""Accuracy, time and memory of aligning by tissue, beside pystackreg and SIFT with RANSAC.

    python benchmarks/align_stack.py [planted] [published] [many] [large]

The first two need the `bench` extra, and the test data, whose `oracles/sections.py` distorts the
stacks and scores the results.
"""

import functools
import runpy
import time
import warnings
from itertools import pairwise

import imagecodecs
import numpy as np
from pystackreg import StackReg
from scipy import ndimage
from skimage.feature import SIFT, match_descriptors
from skimage.measure import ransac
from skimage.transform import EuclideanTransform

import napari_emgrad as eg
from napari_emgrad.geometry import Warp, apply_matrix, rotation_matrix
from napari_emgrad.simulate._neuropil import Neuropil
from napari_emgrad.volume import VolumeData
from napari_emgrad.warping import Series, warped_data

import measure

SEEDS = (0, 1, 2)
STACKS = {
    "Kasthuri": ("em-kasthuri-z00-49/raw", np.s_[:16, 256:768, 256:768]),
    "Kasthuri, all": ("em-kasthuri-z00-49/raw", np.s_[:, 256:768, 256:768]),
    "VNC": ("em-vnc-stack1/raw", np.s_[:16]),
    "ISBI": ("em-isbi2012-train/raw", np.s_[:16]),
    "Medulla": ("em-flyem-medulla-z000-079/raw", np.s_[:32]),
    "Medulla, sparse": ("em-flyem-medulla-z000-079/raw", np.s_[::4]),
}
THICK = ("Kasthuri", "VNC", "ISBI")
CASES = [
    ("Medulla", "jitter", "shift"),
    *((name, "rigid", "rigid") for name in THICK),
    *(
        (name, kind, "elastic")
        for kind in ("elastic", "damaged")
        for name in ("Medulla, sparse", *THICK)
    ),
    ("Kasthuri, all", "elastic", "elastic"),
]
SWAP_AXES = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]])


@functools.cache
def oracle():
    return runpy.run_path(measure.DATA.parent / "oracles/sections.py")


@functools.cache
def real(name):
    folder, part = STACKS[name]
    return np.asarray(eg.open_volume(measure.DATA / folder)[part])


def ours(sections, model):
    with warnings.catch_warnings(action="ignore", category=eg.EmgradWarning):
        return eg.align_stack(sections, model=model, workers=1).to_aligned


def chained(steps):
    """Join matrices that each take a section to the one before it."""
    matrices = [np.eye(3)]
    for step in steps:
        matrices.append(matrices[-1] @ step)
    return lambda z, points: apply_matrix(matrices[z], points)


def stackreg(sections, model):
    rows, columns = np.max([section.shape for section in sections], axis=0)
    padded = [
        np.pad(each, [(0, rows - each.shape[0]), (0, columns - each.shape[1])], "median")
        for each in sections
    ]
    aligner = StackReg(StackReg.TRANSLATION if model == "shift" else StackReg.RIGID_BODY)
    forwards = (aligner.register(*pair) for pair in pairwise(padded))
    return chained(SWAP_AXES @ np.linalg.inv(matrix) @ SWAP_AXES for matrix in forwards)


def sift(sections, model):
    def features(section):
        finder = SIFT(upsampling=1 if min(section.shape) > 200 else 2)
        try:
            finder.detect_and_extract((section - section.min()) / (np.ptp(section) or 1))
        except RuntimeError:  # It found none.
            return None
        return finder

    def step(earlier, later):
        if earlier is None or later is None:
            return np.eye(3)
        pairs = match_descriptors(later.descriptors, earlier.descriptors, max_ratio=0.92)
        if len(pairs) < 3:
            return np.eye(3)
        points = (later.positions[pairs[:, 0]], earlier.positions[pairs[:, 1]])
        with warnings.catch_warnings(action="ignore"):
            fit, _ = ransac(points, EuclideanTransform, 2, 10, max_trials=1000, rng=0)
        return fit.params if fit else np.eye(3)

    return chained(step(*pair) for pair in pairwise(map(features, sections)))


ALIGNERS = {"emgrad": ours, "pystackreg": stackreg, "SIFT": sift}


def timed(aligner, sections, model):
    start = time.process_time()
    to_aligned = aligner(sections, model)
    return to_aligned, (time.process_time() - start) / len(sections)


def likeness(sections, to_aligned, **blocks):
    with warnings.catch_warnings(action="ignore"):
        scores = oracle()["agreement"](sections, to_aligned, **blocks)
    return f"correlation {scores['correlation']:.2f}, strain {scores['strain']:.1%}"


def planted():
    """The worst of three seeds for emgrad. The peers, which are slow, get the first."""
    ours(real("Kasthuri"), "elastic")  # This compiles the kernels.

    @functools.cache
    def baseline(aligner, name, model):
        return None if name.startswith("Medulla") else aligner(real(name), model)

    for name, kind, model in CASES:
        print(f"{name}, {kind}")
        for label, aligner in ALIGNERS.items():
            errors = []
            for seed in reversed(SEEDS if aligner is ours else SEEDS[:1]):
                sections, truth = oracle()["distort"](real(name), kind, seed)
                to_aligned, seconds = timed(aligner, sections, model)
                errors.append(oracle()["error"](truth, to_aligned, baseline(aligner, name, model)))
            worst = ", ".join(f"{key} {max(each[key] for each in errors):.2f}" for key in errors[0])
            print(
                f"  {label:11}{worst}, {likeness(sections[:8], to_aligned)}, {seconds:.3f} s",
                flush=True,
            )


def published():
    """Series as their makers published them, which have no truth."""

    def scans(pattern, step):
        files = sorted(measure.DATA.glob(pattern))
        return [imagecodecs.imread(file)[::step, ::step, :3].mean(axis=2) for file in files]

    series = {name: list(real(name)[:8]) for name in THICK}
    series |= {"Nissl": scans("histo-nissl*/*.jpg", 1), "GLT": scans("histo-glt*/*.png", 2)}
    for name, sections in series.items():
        blocks = {"block": 32, "reach": 8} if name == "Nissl" else {}
        print(f"{name}\n  {'as it is':18}{likeness(sections, lambda _, points: points, **blocks)}")
        for label, model in [
            ("emgrad", "rigid"),
            ("emgrad", "elastic"),
            ("pystackreg", "rigid"),
            ("SIFT", "rigid"),
        ]:
            to_aligned, seconds = timed(ALIGNERS[label], sections, model)
            scores = likeness(sections, to_aligned, **blocks)
            print(f"  {label + ', ' + model:18}{scores}, {seconds:.3f} s", flush=True)


def planted_warp(side, seed):
    """Any turn, a shift, a smooth bend of a third of a percent, and a fine one of 2 pixels."""
    random = np.random.default_rng(seed)
    matrix = rotation_matrix(random.uniform(0, 2 * np.pi), np.full(2, side / 2))
    matrix[:, 2] += side * (0.5 + random.uniform(-0.08, 0.08, 2))
    nodes = 2 * side // max(side // 16, 128) + 1
    coarse = random.normal(0, side / 300, (6, 6, 2))
    offsets = ndimage.zoom(coarse, (nodes / 6, nodes / 6, 1)) + random.normal(
        0, 2, (nodes, nodes, 2)
    )
    return Warp(matrix, offsets.astype(np.float32), np.array([0, 0, 2 * side / (nodes - 1)]))


def run_at_scale(folder, count, side):
    """Align generated sections with the command, beside a plain copy, and check the result."""
    warps = [planted_warp(side, z) for z in range(count)]
    tissue = Series.of(VolumeData.of(Neuropil((count, 2 * side, 2 * side), flicker=0)))
    eg.write_volume(eg.Volume(warped_data(tissue, warps, (side, side))), folder / "in")
    for command, *rest in (("convert", "copy.ome.zarr"), ("align-stack", "out", "--model=elastic")):
        start = time.perf_counter()
        arguments = (folder / "in", folder / rest[0], *rest[1:], "--memory=2GB")
        peak = measure.peak_megabytes(command, *arguments)
        print(f"{command}: {time.perf_counter() - start:.0f} s, {peak:.0f} MB", flush=True)
        measure.remove(folder / "copy.ome.zarr")

    aligned = eg.open_alignment(folder / "out")
    middle = aligned.to_aligned(0, [side / 2, side / 2])
    points = middle + side * (np.indices((9, 9)).reshape(2, -1).T - 4) / 18
    places = np.array(
        [warp.to_source(aligned.to_source(z, points)) for z, warp in enumerate(warps)]
    )
    steps = np.linalg.norm(np.diff(places, axis=0), axis=2)
    sizes = np.linalg.norm(places.std(axis=1), axis=1) / np.linalg.norm(points.std(axis=0))
    print(f"neighbours {np.median(steps):.2f} px apart, 95% within {np.percentile(steps, 95):.2f}")
    print(f"drift {np.median(np.linalg.norm(places - places.mean(axis=0), axis=2)):.1f} px")
    print(f"sizes {sizes.min():.3f} to {sizes.max():.3f} of the true one\n{aligned}")


@measure.in_temporary_folder
def many(folder):
    run_at_scale(folder, 2000, 512)


@measure.in_temporary_folder
def large(folder):
    run_at_scale(folder, 20, 16_000)


if __name__ == "__main__":
    measure.run_parts(planted, published, many, large)
