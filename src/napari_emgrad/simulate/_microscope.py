"""`simulate_archive`: a microscope that images a scene tile by tile."""

import csv
import json
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._defaults import SIMULATION
from .._errors import EmgradError, writing
from .._units import format_bytes
from ..formats import PathLike, absolute, encode_record, make_record, protect_inputs
from ..jobs import Job, Progress, free_disk_bytes, require_memory
from ..kernels.inputs import kernel_dtype
from ..kernels.resample import resample
from ..kernels.trace import reach, trace
from ..layouts import FILE_NAME
from ..volume import Source, VolumeData, as_volume_data, holds_labels
from ._neuropil import neuropil_data
from ._stage import Shot, Stage, require_number

_MARKER = "simulation.json"  # only a folder with this file is ever overwritten
_COLUMNS = ("path", "section", "y", "x", "yy", "yx", "xy", "xx", "height", "width")
_BAND_ROWS = 512
_LONGEST_SLEEP_SECONDS = 0.05  # between reports, which are the chances to cancel

# Standard deviations from section to section, at a flicker of 1.
_GAIN_DEVIATION = 0.04
_OFFSET_DEVIATION = 0.3  # as a share of the scene's own standard deviation


def simulate_archive(
    path: PathLike,
    *,
    scene: Any = None,
    sections: int | None = None,
    grid: Sequence[int] | None = None,
    tile_size: int | None = None,
    overlap: Sequence[float] = SIMULATION["overlap"],
    jitter: float | None = None,
    rotation: float = SIMULATION["rotation"],
    flicker: float = SIMULATION["flicker"],
    rate: float | None = None,
    updates: bool = True,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> None:
    """Write overlapping tiles and a growing ``tiles.csv``, as a microscope would.

    Use it to try out stitching, registration and live viewing on data with a known answer. A tile
    is first listed where the stage was sent. One section later, a second row gives its true
    position, in the scene's own pixels.

    Parameters
    ----------
    path : str or pathlib.Path
        A new or empty folder to write into.
    scene : Volume or array, optional
        What to image, with axes ``(z, y, x)`` and then colour. By default, generated tissue.
    sections : int, optional
        How many sections to image. By default all of the scene's, or 8 of generated tissue.
    grid : (int, int), optional
        The rows and columns of tiles in a section. By default as many as fit the scene, or 3 x 3
        for generated tissue.
    tile_size : int, optional
        The side of a tile, in pixels. By default 1024, or less for a small scene.
    overlap : (float, float), default (0.06, 0.15)
        The least and the most that neighbours overlap, as a share of the tile size. It is drawn
        anew for each seam.
    jitter : float, optional
        The standard deviation of the stage's error, in pixels. By default 1/128 of the tile size.
    rotation : float, default 1.0
        The largest turn of a tile, in degrees.
    flicker : float, default 1.0
        The strength of the changes in brightness and contrast between sections; 0 for none.
    rate : float, optional
        Tiles per second. By default, as fast as possible.
    updates : bool, default True
        Whether the true positions are ever listed. Pass False for an archive that needs
        `register_archive`.
    seed : int, default 0
        Chooses the tissue, the stage's errors and the flicker. The same seed gives the same tiles.
    overwrite : bool, default False
        Replace an earlier simulation in `path`. Nothing else is ever replaced.
    progress : callable, optional
        Called as ``progress(stage, done, total)``. An exception that it raises cancels the
        simulation, and what was written until then is a valid archive.

    Examples
    --------
    >>> from pathlib import Path
    >>> import napari_emgrad as eg
    >>> eg.simulate_archive("acquisition", sections=2, grid=(2, 3), tile_size=64)
    >>> len(list(Path("acquisition/tiles").iterdir()))
    12
    >>> eg.open_volume("acquisition").shape[0]
    2
    """
    data = None if scene is None else as_volume_data(scene)
    scene_shape = data.source.shape if data else None
    stage = Stage.checked(scene_shape, sections, grid, tile_size, overlap, jitter, rotation)
    require_number("flicker", flicker, 0, 100)
    if rate is not None:
        require_number("rate", rate, 1e-6, 1e9)
    require_number("seed", seed, 0, 2**32, whole=True)
    if data is None:
        data = neuropil_data(stage.scene_shape, flicker=0, seed=seed)

    (folder,) = absolute(path)
    job = Job(progress=progress)
    with writing(folder):
        _require_room(folder, data, stage)
        _prepare_folder(folder, overwrite)
        (folder / _MARKER).write_text(json.dumps({"version": 1, "seed": int(seed)}))
        # Line by line, so that a viewer can follow the acquisition.
        with (folder / FILE_NAME).open("w", newline="", encoding="utf-8", buffering=1) as file:
            table = csv.writer(file, lineterminator="\n")
            table.writerow(_COLUMNS)
            camera = _Camera(data, stage.tile_size, flicker, seed)
            table.writerows(_acquire(folder, stage, camera, rate, updates, seed, job))


def is_simulation(folder: Path) -> bool:
    """Tell whether `simulate_archive` has written a folder."""
    return (folder / _MARKER).is_file()


def _require_room(folder: Path, data: VolumeData, stage: Stage) -> None:
    """Refuse a simulation that would replace its own scene, or not fit in memory or on disk."""
    protect_inputs(folder, list(data.input_paths()))
    tile_bytes = stage.tile_size**2 * data.source.voxel_bytes
    require_memory(3 * tile_bytes, str(folder))
    needed = stage.tile_count * tile_bytes
    free = free_disk_bytes(folder)
    if free < needed:
        raise EmgradError(
            f"{folder}: needs {format_bytes(needed)}, and the disk has {format_bytes(free)} free. "
            "Simulate fewer or smaller tiles."
        )


def _prepare_folder(folder: Path, overwrite: bool) -> None:
    """Make an empty folder for the tiles."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        if not is_simulation(folder):
            raise EmgradError(f"{folder}: is not empty, and is no simulation. Choose a new folder.")
        if not overwrite:
            raise EmgradError(f"{folder}: exists. Choose another name, or pass --overwrite.")
        shutil.rmtree(folder / "tiles", ignore_errors=True)
    (folder / "tiles").mkdir(exist_ok=True)


def _acquire(
    folder: Path,
    stage: Stage,
    camera: "_Camera",
    rate: float | None,
    updates: bool,
    seed: int,
    job: Job,
) -> Iterator[list[Any]]:
    """Image every tile, and yield each row of the table once its tile is on disk."""

    def row(shot: Shot, matrix: np.ndarray) -> list[Any]:
        shift = matrix[:, 2].round(4).tolist()
        linear = matrix[:, :2].round(9).ravel().tolist()
        return [shot.path, shot.section, *shift, *linear, stage.tile_size, stage.tile_size]

    def wait_until(moment: float) -> None:
        while (seconds := moment - time.monotonic()) > 0:
            time.sleep(min(seconds, _LONGEST_SLEEP_SECONDS))
            job.report("Imaging", done, stage.tile_count)

    start = time.monotonic()
    done = 0
    awaiting_update: list[Shot] = []
    for section in range(stage.sections):
        shots = stage.shots(section, seed)
        for shot in shots:
            job.report("Imaging", done, stage.tile_count)
            pixels = camera.expose(shot)
            if rate:
                wait_until(start + done / rate)
            camera.save(folder / shot.path, pixels)
            yield row(shot, shot.intended)
            done += 1
        yield from (row(shot, shot.actual) for shot in awaiting_update)
        awaiting_update = shots if updates else []
    yield from (row(shot, shot.actual) for shot in awaiting_update)
    job.report("Imaging", done, stage.tile_count)


class _Camera:
    """Cuts square tiles out of a scene, adds flicker, and saves them."""

    def __init__(self, data: VolumeData, size: int, flicker: float, seed: int) -> None:
        # Tiles overlap, so a scene that comes from files is read through its cache.
        self._scene: Source = data.levels[0].source if data.inputs else data.source
        self._size = size
        self._seed = seed
        is_labels = holds_labels(self._scene.dtype)
        self._interpolation = "nearest" if is_labels else "cubic"
        self._flicker = 0 if is_labels else flicker
        self._description = encode_record(make_record(replace(data, steps=())))
        self._mean_and_deviation: tuple[float, float] | None = None
        """Of the first pixels that were imaged, which stand for the whole scene."""

    def expose(self, shot: Shot) -> np.ndarray:
        """Image one tile, in bands of rows that bound the memory."""
        pixels = np.empty((self._size, self._size, *self._scene.channel_shape), self._scene.dtype)
        for top in range(0, self._size, _BAND_ROWS):
            band = np.atleast_3d(pixels[top : top + _BAND_ROWS])
            self._resample(shot, top, band)
            if self._flicker:
                self._add_flicker(band[..., :3], shot.section)  # not to an alpha channel
        return pixels

    def _resample(self, shot: Shot, top: int, band: np.ndarray) -> None:
        """Fill the (y, x, channel) band of a tile that starts at its row `top`."""
        runs = np.array([(0, row, 0, self._size) for row in range(len(band))])
        lines = trace(runs, top, shot.actual)
        ranges = np.floor(reach(runs, lines, 0)).astype(int).tolist()
        # Widened by the pixels that cubic interpolation draws on.
        rows, columns = (slice(least - 2, most + 4) for least, most in ranges)
        sections = slice(shot.section, shot.section + 1)
        window = np.atleast_3d(self._scene.read((sections, rows, columns))[0])
        corner = (rows.start, columns.start)
        plane = np.empty(band.shape[:2], kernel_dtype(band.dtype))
        for channel in range(window.shape[2]):
            resample(window[..., channel], corner, runs, lines, 0, self._interpolation, plane)
            band[..., channel] = plane

    def _add_flicker(self, band: np.ndarray, section: int) -> None:
        """Give the band its section's contrast and brightness, in place."""
        values = band.astype(float)
        if self._mean_and_deviation is None:
            self._mean_and_deviation = (np.nanmean(values), np.nanstd(values))
        mean, deviation = self._mean_and_deviation
        random = np.random.default_rng([self._seed, section, 1])
        deviations = (_GAIN_DEVIATION, _OFFSET_DEVIATION * deviation)
        extra_gain, offset = self._flicker * random.normal(0, deviations)
        values += extra_gain * (values - mean) + offset
        if band.dtype.kind != "f":
            limits = np.iinfo(band.dtype)
            values = np.rint(values).clip(limits.min, limits.max)
        band[...] = values

    def save(self, path: Path, pixels: np.ndarray) -> None:
        """Write a tile as a TIFF file that records the scene's voxel size."""
        photometric = "rgb" if pixels.ndim == 3 else "minisblack"
        tifffile.imwrite(
            path, pixels, photometric=photometric, description=self._description, metadata=None
        )
