"""Accuracy, time and memory of aligning by pin holes, beside pystackreg and the plain method.

    python benchmarks/align.py [kinds] [curved] [accuracy] [speed] [memory]

The plain method is the published one: from each hole's last place, take the nearest patch of
its colour and size. Needs the `bench` extra.
"""

import csv
import sys
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
from pystackreg import StackReg
from scipy import ndimage
from skimage.transform import EuclideanTransform

import napari_emgrad as eg
from napari_emgrad.pinholes import propose_order
from napari_emgrad.simulate import Slides

import measure

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.curved import curve_error, save_curved
from support.slides import Score, accepted, error_of, matrix_of, real_tissue, rows_of, seeds_of

SEEDS, SECTIONS = 5, 40
REAL = {"GLT": "histo-glt-mouse-s049-099", "Nissl": "histo-nissl-mouse-281-320"}


def ours(scans, slides, radius):
    out = scans.with_name("out")
    eg.align_sections(scans, out, seeds=seeds_of(slides), overwrite=True)
    rows = [row for row in rows_of(out / "tiles.csv") if row["status"] == "aligned"]
    return accepted(out), {int(row["section"]): matrix_of(row) for row in rows}


def outwards(count):
    middle = count // 2
    return range(middle, count), range(middle, -1, -1)


def plain(scans, slides, radius):
    """Each scan's bounding box, which the paper centres, is given to it by the stain."""
    places, matrices, seed = {}, {}, slides[len(slides) // 2]
    for order in outwards(len(slides)):
        last = None
        for z in order:
            grey = imagecodecs.imread(scans / slides[z].name).mean(axis=2)
            stained = ndimage.binary_opening(grey < np.median(grey) - 20, iterations=3)
            if not stained.any():
                continue
            middle = np.mean([f(np.argwhere(stained), axis=0) for f in (np.min, np.max)], axis=0)
            last = seed.pins - middle if last is None else last
            labels, _ = ndimage.label(grey > np.median(grey) - 20, np.ones((3, 3)))
            areas = np.bincount(labels.ravel())[1:] / (np.pi * radius**2)
            sized = np.flatnonzero((areas > 0.6) & (areas < 1.6)) + 1
            centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, sized), (-1, 2))
            found = {}
            for pin in range(len(last) * bool(len(centres))):
                away = np.hypot(*(centres - middle - last[pin]).T)
                if away.min() < 0.06 * grey.shape[1]:
                    found[pin] = places[slides[z].name, pin + 1] = centres[away.argmin()]
                    last[pin] = found[pin] - middle
            if len(found) == 2 and np.any(found[0] != found[1]):
                pair = np.array([found[0], found[1]])
                matrices[z] = EuclideanTransform.from_estimate(pair, seed.pins).params
    return places, matrices


def stackreg(scans, slides, radius):
    def picture(z):
        grey = imagecodecs.imread(scans / slides[z].name).mean(axis=2)
        canvas = np.zeros((800, 1200))
        canvas[: grey.shape[0], : grey.shape[1]] = (np.median(grey) - grey).clip(0)
        return canvas

    matrices, swap = {}, np.eye(3)[[1, 0, 2]]
    for order in outwards(len(slides)):
        matrix, last = np.eye(3), picture(order[0])
        for z in order[1:]:
            step = StackReg(StackReg.RIGID_BODY).register(last, last := picture(z))
            matrices[z] = matrix = matrix @ np.linalg.inv(swap @ step @ swap)
    return {}, matrices


@measure.in_temporary_folder
def accuracy(folder):
    gentle = {"turn": 5, "shift": 0.02, "flips": 0}
    materials = {"generated": {}, "generated, turned 5° at most": gentle}
    for name, path in REAL.items():
        if (measure.DATA / path).is_dir():
            tissue = real_tissue(measure.DATA / path)
            materials[name] = {"tissue": tissue.__getitem__, "sections": len(tissue)}
    print("Found within 1 px, wrong holes, sections placed, and their median and worst error")
    for name, options in materials.items():
        results = {method: (Score(), []) for method in (ours, plain, stackreg)}
        for seed in range(SEEDS):
            series = Slides(**{"sections": SECTIONS, "seed": seed} | options)
            slides, radius = series.save(folder / "scans"), series.radius * series.shape[1]
            for method, (score, errors) in results.items():
                if method is not stackreg or not seed:  # it is slow
                    places, matrices = method(folder / "scans", slides, radius)
                    score.add(slides, places, radius)
                    errors += [
                        error_of(matrix, slides[z], slides[series.middle], series._span)
                        for z, matrix in matrices.items()
                    ]
        print(name)
        for method, (score, errors) in results.items():
            print(
                f"  {method.__name__:9}{score.found / score.present:7.1%} of {score.present}"
                f"{score.wrong:5}{len(errors):5}{np.median(errors):8.2f}{max(errors):8.2f} px"
            )


def align_after_splitting(scans, out):
    """Confirm the order as a person would, and put the marks back on their slides for the score.

    The oracle knows only the left section of each slide. The right one is a copy.
    """
    cuts = propose_order(scans, out)
    eg.align_sections(scans, out, seeds=scans / "seeds.csv", order=out / "order.csv")
    rows = []
    for row in rows_of(out / "marks.csv"):
        index = int(row["file"][:4]) - 1
        cut = cuts[index]
        if not index or cuts[index - 1].slide != cut.slide:
            y, x = float(row["y"] or 0) + cut.top, float(row["x"] or 0) + cut.left
            rows.append(row | {"file": cut.slide.name, "y": y, "x": x})
    with open(out / "marks.csv", "w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


@measure.in_temporary_folder
def kinds(folder):
    """Score every kind of slide that the oracle makes of the real sections."""
    oracles = measure.DATA.parent / "oracles"
    if not (oracles / "slides.py").is_file():
        print(f"No slides.py in {oracles}, so the kinds of slide are left out.")
        return
    sys.path.append(str(oracles))
    import slides as oracle

    series = {
        "GLT": sorted((measure.DATA / REAL["GLT"]).glob("*.png")),
        "Nissl": sorted((measure.DATA / REAL["Nissl"]).glob("*.jpg"))[10:30],
    }
    scans, out = folder / "scans", folder / "out"
    print("Fair holes within 1 px, wrong holes and flagged sections, over three seeds")
    for kind in (*oracle.KINDS, "several, split"):
        line = f"{kind:15}"
        for name, files in series.items():
            total = Counter()
            for seed in range(3):
                measure.remove(scans)
                measure.remove(out)
                truth = oracle.make_slides(files, scans, kind.split(",")[0], seed)
                if kind in oracle.KINDS:
                    eg.align_sections(scans, out, seeds=scans / "seeds.csv")
                else:
                    align_after_splitting(scans, out)
                total.update(oracle.score(out / "marks.csv", truth))
            line += "{:>7}{right:4} of {fair:3}{wrong:3}{flagged:3}".format(name, **total)
        print(line, flush=True)


@measure.in_temporary_folder
def curved(folder):
    print("A curved specimen: RMS distance of five fibres from their planted course, three seeds")
    errors = {}
    for seed in range(3):
        scans, seeds, course = save_curved(folder / f"scans{seed}", 24, seed)
        for model in ("rigid", "elastic"):
            by_pins = eg.align_sections(scans, folder / f"{model}{seed}", seeds=seeds, model=model)
            by_tissue = folder / f"tissue-{model}{seed}"
            eg.align_stack(scans, by_tissue, model=model)
            for name, path in (("align_sections", by_pins.path), ("align_stack", by_tissue)):
                error = curve_error(eg.open_volume(path), course)
                errors.setdefault(f"{name}, {model}", []).append(error)
    for name, values in errors.items():
        print(f"  {name:24}{np.mean(values):6.2f} px")


def large_series(folder, sections, **options):
    measure.remove(folder)
    return Slides(sections, (3000, 4500), **options).save(folder)


@measure.in_temporary_folder
def speed(folder):
    scans = folder / "scans"
    for options in ({}, {"grain": 7, "quality": 95}):
        slides = large_series(scans, SECTIONS, **options)
        paths = sorted(scans.iterdir())

        def decode(threads, paths=paths):
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda path: imagecodecs.jpeg8_decode(path.read_bytes()).size, paths))

        aligning, one, two = measure.median_seconds(
            lambda slides=slides: ours(scans, slides, 22.5),
            lambda: decode(1),
            lambda: decode(2),
            rounds=3,
        )
        score = Score().add(slides, accepted(folder / "out"), 22.5)
        print(
            f"{SECTIONS} scans of 4500 x 3000, {paths[0].stat().st_size / 1e6:.1f} MB each: "
            f"{aligning:.1f} s, {aligning / one:.2f} times decoding on one thread, "
            f"{aligning / two:.2f} times on two. {score}"
        )


@measure.in_temporary_folder
def memory(folder):
    slides = large_series(folder / "all", 21)
    for count in (21, 420):
        scans = folder / str(count)
        scans.mkdir()
        for z in range(count):  # there and back again
            (scans / f"{z:04}.jpg").hardlink_to(folder / "all" / slides[abs(z % 40 - 20)].name)
        rows = "".join("0010.jpg,{},{},{}\n".format(*row[1:]) for row in seeds_of(slides))
        (folder / "seeds.csv").write_text("file,mark,y,x\n" + rows)
        arguments = ("align", scans, folder / f"out{count}", "--seeds", folder / "seeds.csv")
        print(f"{count} scans: {measure.peak_megabytes(*arguments):.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", eg.EmgradWarning)
    measure.run_parts(kinds, curved, accuracy, speed, memory)
