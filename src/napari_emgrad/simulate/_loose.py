"""Sections of neuropil as they come off the knife: each turned, shifted and bent in its own way."""

from collections.abc import Collection

import numpy as np
from scipy import ndimage

from ..geometry import Box, Shape, apply_matrix, rotation_matrix
from ..jobs import Job
from ..volume import FillingSource
from ._neuropil import Neuropil

_MOST_SHIFT = 0.08  # of the side
_WAVES = 3
_WAVE_PIXELS = 400
_MARGIN = 2  # pixels


class LooseSections(FillingSource):
    """A stack that is drawn as it is read, and knows where each of its pixels belongs.

    A section is turned by up to `turn` degrees, and bent by waves of about `bend` pixels.
    """

    compressed = True
    chunks = (1, 256, 256)
    read_cost = 100.0

    def __init__(
        self,
        shape: Shape,
        *,
        turn: float = 180,
        bend: float = 0,
        face_down: Collection[int] = (),
        seed: int = 0,
    ) -> None:
        super().__init__("the simulated sections", shape, np.uint8)
        self._turn = np.radians(turn)
        self._bend = bend
        self._face_down = face_down
        self._seed = seed
        self._tissue = Neuropil((shape[0], 3 * max(shape[1:]), 3 * max(shape[1:])), seed=seed)

    def to_tissue(self, z: int, points: np.ndarray) -> np.ndarray:
        """Return where some pixels ``(y, x)`` of a section lay in the block."""
        random = np.random.default_rng([self._seed, z, 1])
        sides = np.array(self.shape[1:])
        centred = points - (sides - 1) / 2
        matrix = rotation_matrix(random.uniform(-self._turn, self._turn), np.zeros(2))
        matrix[:, 2] = 1.5 * sides.max() + sides * random.uniform(-_MOST_SHIFT, _MOST_SHIFT, 2)
        if z in self._face_down:
            matrix[:, 1] *= -1
        places = apply_matrix(matrix, centred)
        for _ in range(_WAVES if self._bend else 0):
            direction, phase = random.uniform(0, 2 * np.pi, 2)
            distances = centred @ [np.cos(direction), np.sin(direction)]
            wave = np.sin(2 * np.pi * distances / _WAVE_PIXELS + phase)
            places += wave[..., None] * random.normal(0, self._bend / np.sqrt(_WAVES), 2)
        return places

    def read_into(self, box: Box, out: np.ndarray) -> None:
        pixels = np.moveaxis(np.mgrid[box[1], box[2]], 0, -1)
        for plane, z in zip(out, range(box[0].start, box[0].stop), strict=True):
            places = self.to_tissue(z, pixels)
            start = np.floor(places.min(axis=(0, 1))).astype(int) - _MARGIN
            stop = np.ceil(places.max(axis=(0, 1))).astype(int) + _MARGIN
            tissue = self._tissue.read((slice(z, z + 1), *map(slice, start, stop)))[0]
            ndimage.map_coordinates(tissue, np.moveaxis(places - start, -1, 0), plane, order=1)


def damaged_sections() -> np.ndarray:
    """Make a series in which section 3 is face down, 6 blank, 9 folded and 12 from elsewhere."""
    shape = (16, 448, 448)
    stack = LooseSections(shape, bend=3, face_down=[3]).read_all(Job())
    stack[6] = 200
    stack[9, 150:160] = 10
    stack[12] = LooseSections((1, *shape[1:]), seed=1).read_all(Job())[0]
    return stack
