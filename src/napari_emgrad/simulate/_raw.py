"""An acquisition with every fault that `assemble` mends, and two that it can only report."""

from dataclasses import replace
from pathlib import Path

from scipy import ndimage

from ..jobs import Job, Progress
from ..volume import Volume, as_volume_data
from ._loose import LooseSections
from ._microscope import simulate_archive

_SHAPE = (20, 720, 720)
_BLURRED = 6
_BLANK = 13


def simulate_raw_acquisition(folder: Path, progress: Progress) -> str:
    """Write the tiles, in place of an earlier simulation, and say what is wrong with them."""
    job = Job(progress=lambda _, done, total: progress("Cutting sections", done, total))
    sections = LooseSections(_SHAPE, turn=15, bend=4).read_all(job)
    sections[_BLURRED] = ndimage.gaussian_filter(sections[_BLURRED], 2.5)
    sections[_BLANK] = sections[_BLANK] // 32 + 200
    scene = Volume(replace(as_volume_data(sections), voxel_size=(30, 6, 6)))
    simulate_archive(
        folder,
        scene=scene,
        grid=(2, 2),
        tile_size=360,
        overlap=(0.12, 0.15),
        rotation=0.5,
        updates=False,
        overwrite=True,
        progress=progress,
    )
    return (
        f"{_SHAPE[0]} turned, bent and flickering sections, each of four misplaced tiles. "
        f"Section {_BLURRED} is out of focus, and {_BLANK} is blank."
    )
