"""Places the tiles of all mosaics so that their seams close."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..archive import Placement
from ..geometry import NotInvertible, Transform, distortion_of
from ..jobs import Job, single_threaded_blas
from ._groups import Painter, shifted
from ._lens import Lens, with_lens
from ._models import Fit, Problem, best_fit
from ._mosaics import Mosaic, first_tiles
from ._seams import Seam, measure_seams, tile_side
from ._solve import component_labels, extend_trend, fit_robustly
from ._stage import describe_stage, find_stage_matrix, restaged
from ._tally import Tally

_BODIES_PER_BATCH = 10_000  # Their points are held together.
_SAMPLED_BODIES = 200  # for choosing a lens, and for advice
_LENSES = ((3, 0.002), (3, 0.0005), (3, 0.01), (5, 0.002), (5, 0.01))  # degree and freedom
_LEAST_JOINED_SHARE = 0.8  # Below this, the stage's positions are put in doubt.
_SPARSE_SHIFT_SHARE = 0.04  # of a tile's side, where there is nothing to compare with
_FEWEST_SURE_SEAMS = 4
_WHOLE_PIXEL_TOLERANCE = 0.05
_WORTHWHILE_SHARE = 0.7  # of the mismatch, that a richer model may leave at most
_WORTHWHILE_PIXELS = 0.25


@dataclass
class Placed:
    """All tiles in their new places, and what was learnt on the way."""

    tiles: list[Placement] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    lens: Transform | None = None
    lens_size: tuple[int, int] = (0, 0)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Rough:
    """A mosaic that has only been shifted, by one match for each seam."""

    listed: Mosaic
    """As the user gave it."""
    tiles: list[Placement]
    """The first of each body."""
    seams: list[Seam]


def place_tiles(
    painter: Painter,
    mosaics: Sequence[Mosaic],
    model: str,
    finds_lens: bool,
    max_shift: float | None,
    job: Job,
) -> Placed:
    """Work through the mosaics in batches. The first, spread over all, decides what they share."""
    placed = Placed()
    count = min(-(-sum(map(len, mosaics)) // _BODIES_PER_BATCH), len(mosaics))
    stage_matrix = None
    lens = None
    for number in range(count):
        listed = mosaics[number::count]
        batch_job = job.phase(f"Part {number + 1} of {count}") if count > 1 else job
        staged = listed if stage_matrix is None else restaged(painter, listed, stage_matrix)
        rough = _match_and_shift(painter, listed, staged, max_shift, batch_job)
        with single_threaded_blas():
            if number == 0:
                if mended := _with_stage_mended(painter, rough, max_shift, batch_job):
                    stage_matrix, rough = mended
                    placed.notes.append(describe_stage(stage_matrix))
                    placed.tally.remarks += (placed.notes[-1],)
                batch_job.report("Choosing a model", 0, 1)
                lens = _choose_lens(_sample(painter, rough), model, finds_lens, placed.notes)
                if lens is not None:
                    placed.lens, placed.lens_size = lens.transform(), lens.size
            for done, mosaic in enumerate(rough):
                batch_job.report("Solving", done, len(rough))
                placed.tally.models.add(_finish(mosaic, model, lens, placed))
    if model not in placed.tally.models:
        placed.notes.append(f"A simpler model fitted as well as {model}, and was used instead.")
    return placed


def _match_and_shift(
    painter: Painter,
    listed: Sequence[Mosaic],
    staged: Sequence[Mosaic],
    max_shift: float | None,
    job: Job,
) -> list[_Rough]:
    seams = measure_seams(painter, staged, max_shift, job)
    return [_shifted_roughly(painter, *each) for each in zip(listed, staged, seams, strict=True)]


def _shifted_roughly(painter: Painter, listed: Mosaic, staged: Mosaic, seams: list[Seam]) -> _Rough:
    """Solve for shifts, and reject the matches that disagree with the others."""
    tiles = first_tiles(staged)
    seams = _without_coincidences(seams, tile_side(painter, staged))
    matched = [index for index, seam in enumerate(seams) if seam.status == "matched"]
    edges = np.array([seams[index].pair for index in matched], int).reshape(-1, 2)
    shifts = np.array([seams[index].shift for index in matched]).reshape(-1, 2)
    weights = np.array([seams[index].weight for index in matched])
    fit = fit_robustly(len(tiles), edges, shifts, weights, tile_side(painter, staged))

    for index in np.array(matched, int)[~fit.is_kept].tolist():
        seams[index] = _dropped(seams[index], "rejected")
    centres = painter.regions(tiles).mean(axis=1)
    moves = extend_trend(fit.shifts, centres, component_labels(len(tiles), edges[fit.is_kept]))
    return _Rough(listed, list(map(shifted, tiles, moves)), seams)


def _without_coincidences(seams: list[Seam], side: float) -> list[Seam]:
    """Believe a sparse match only if it asks for a shift like those of the other matches."""
    sure = [seam.shift for seam in seams if seam.status == "matched" and not seam.is_sparse]
    usual = np.median(sure, axis=0) if sure else np.zeros(2)
    limit = _SPARSE_SHIFT_SHARE * side
    if len(sure) >= _FEWEST_SURE_SEAMS:
        limit = 2 * float(np.percentile(np.linalg.norm(sure - usual, axis=1), 90)) + 2
    return [
        _dropped(seam, "failed")
        if seam.is_sparse and np.linalg.norm(seam.shift - usual) > limit
        else seam
        for seam in seams
    ]


def _dropped(seam: Seam, status: str) -> Seam:
    return seam._replace(status=status, points=seam.points.chosen(np.arange(0)))


def _on_whole_pixels(matrices: np.ndarray, bodies: np.ndarray) -> np.ndarray:
    """If some bodies lie whole pixels apart, put them on whole pixels, where nothing is blurred."""
    if not len(bodies) or not (matrices[bodies, :, :2] == np.eye(2)).all():
        return matrices
    positions = matrices[bodies, :, 2]
    common = np.angle(np.exp(2j * np.pi * positions).mean(axis=0)) / (2 * np.pi)
    whole = np.rint(positions - common)
    if abs(positions - common - whole).max() > _WHOLE_PIXEL_TOLERANCE:
        return matrices
    snapped = matrices.copy()
    snapped[bodies, :, 2] = whole
    return snapped


def _joined_share(rough: Sequence[_Rough]) -> float:
    """Return the share of the bodies that matches join to the largest group of their mosaic."""
    joined = 0
    for mosaic in rough:
        edges = [seam.pair for seam in mosaic.seams if seam.status == "matched"]
        labels = component_labels(len(mosaic.tiles), np.array(edges, int).reshape(-1, 2))
        joined += int(np.bincount(labels).max()) - 1
    return joined / most if (most := sum(len(mosaic.tiles) - 1 for mosaic in rough)) else 1.0


def _with_stage_mended(
    painter: Painter, rough: list[_Rough], max_shift: float | None, job: Job
) -> tuple[np.ndarray, list[_Rough]] | None:
    """Match again with other positions, if those explain why so much is not joined."""
    share = _joined_share(rough)
    if share >= _LEAST_JOINED_SHARE or max_shift is not None:
        return None
    listed = [mosaic.listed for mosaic in rough]
    from_middle = sorted(range(len(listed)), key=lambda index: abs(index - len(listed) // 2))
    matrix = find_stage_matrix(painter, max((listed[i] for i in from_middle), key=len), job)
    if matrix is None:
        return None
    staged = restaged(painter, listed, matrix)
    again = _match_and_shift(painter, listed, staged, max_shift, job.part("again"))
    return (matrix, again) if _joined_share(again) > share else None


def _sample(painter: Painter, rough: Sequence[_Rough]) -> Problem:
    """Make one problem of the bodies in the middle of some mosaics."""
    tiles: list[Placement] = []
    seams = []
    for index in np.random.default_rng(0).permutation(len(rough)).tolist():
        mosaic = rough[index]
        matched = [seam for seam in mosaic.seams if seam.status == "matched"]
        if len(tiles) >= _SAMPLED_BODIES or not matched:
            continue
        bodies = np.unique([seam.pair for seam in matched])
        centres = painter.regions([mosaic.tiles[body] for body in bodies]).mean(axis=1)
        distances = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
        chosen = bodies[distances.argsort()[:_SAMPLED_BODIES]].tolist()
        number_of = {body: number for number, body in enumerate(chosen, len(tiles))}
        tiles += [mosaic.tiles[body] for body in chosen]
        seams += [
            seam._replace(pair=(number_of[seam.pair[0]], number_of[seam.pair[1]]))
            for seam in matched
            if number_of.keys() >= set(seam.pair)
        ]
    return Problem.of(tiles or rough[0].tiles[:1], seams)


def _choose_lens(sample: Problem, model: str, finds_lens: bool, notes: list[str]) -> Lens | None:
    """Return the lens if one is wanted and needed, and note whether a richer model would help."""
    (size, _), *_ = Counter(map(tuple, sample.sizes.tolist())).most_common()
    lenses = [None, *(Lens.straight(size, *kind) for kind in _LENSES)]
    chosen = best_fit(sample, model, lenses if finds_lens else [None], fits_lens=True)
    if chosen.lens is not None and not _can_be_drawn(chosen.lens):
        chosen = best_fit(sample, model, [None], fits_lens=False)
    if finds_lens and chosen.lens is None:
        notes.append("The overlaps show no lens distortion, so none was corrected.")

    left = _mismatch(sample, chosen)
    if left > _WORTHWHILE_PIXELS and not (finds_lens and model == "affine"):
        richest = best_fit(sample, "affine", lenses[:2], fits_lens=True)
        better = _mismatch(sample, richest)
        flags = [f"--model {richest.model}"] * (richest.model != "shift")
        flags += ["--lens"] * (richest.lens is not None)
        if flags and better < min(_WORTHWHILE_SHARE * left, left - _WORTHWHILE_PIXELS):
            notes.append(f"With {' '.join(flags)}, 95% would be within about {better:.2f} px.")
    return chosen.lens


def _can_be_drawn(lens: Lens) -> bool:
    try:
        distortion_of(lens.transform(), lens.size)
    except NotInvertible:
        return False
    return True


def _mismatch(problem: Problem, fit: Fit) -> float:
    misses = problem.misses(fit.matrices, fit.lens)[problem.is_held_out]
    return float(np.percentile(misses, 95)) if len(misses) else 0.0


def _finish(mosaic: _Rough, model: str, lens: Lens | None, placed: Placed) -> str:
    """Fit a mosaic to its points and add it to `placed`. Returns the model that it needed."""
    problem = Problem.of(mosaic.tiles, mosaic.seams)
    fit = best_fit(problem, model, [lens], fits_lens=False)
    if lens is None:
        fit = replace(fit, matrices=_on_whole_pixels(fit.matrices, np.unique(problem.bodies)))
    bodies = []
    for body, matrix in zip(mosaic.listed, fit.matrices, strict=True):
        # Rounded, the list stays easy to read.
        rounded = np.column_stack([matrix[:, :2].round(9), matrix[:, 2].round(3)])
        if fit.model == "shift":
            rounded[:, :2] = body[0].matrix[:, :2]
        tiles = [replace(tile, matrix=rounded) for tile in body]
        if lens is not None and placed.lens is not None and body[0].size == lens.size:
            tiles = [with_lens(tile, placed.lens) for tile in tiles]
        bodies.append(tiles)
        placed.tiles += tiles

    as_listed = np.array([tile.matrix for tile in first_tiles(mosaic.listed)])
    misses = (problem.misses(as_listed), problem.misses(fit.matrices, lens))
    placed.tally.add(bodies, mosaic.seams, problem, *misses)
    return fit.model
