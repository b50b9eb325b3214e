"""A volume that is put together from single planes."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._errors import EmgradError, SizesDifferError
from .._units import format_shape
from ..geometry import Box, Shape, central_block, extent, grow_in_plane, overlap, whole, within
from ..jobs import Job
from ..volume import FillingSource, Source

_VOXELS_PROBED_FOR_COLOUR = 2**18
_PLANES_PROBED_FOR_COLOUR = 3
_HEADERS_PER_TASK = 64


def sample_indices(count: int, wanted: int) -> list[int]:
    """Return up to `wanted` evenly spaced indices below `count`, with the first and the last."""
    return sorted({round(index * (count - 1) / (wanted - 1)) for index in range(wanted)})


def opaque(dtype: np.dtype) -> float:
    """Return the value of alpha at which a pixel of this type is fully opaque."""
    return 1.0 if dtype.kind == "f" else np.iinfo(dtype).max


def is_grey(pixels: np.ndarray) -> bool:
    """Tell whether RGB or RGBA pixels are opaque and have equal red, green and blue."""
    return (
        np.array_equal(pixels[..., 0], pixels[..., 1])
        and np.array_equal(pixels[..., 0], pixels[..., 2])
        and _is_opaque(pixels)
    )


def _is_opaque(pixels: np.ndarray) -> bool:
    alpha = pixels[..., 3:]  # empty for RGB
    return bool((alpha == opaque(pixels.dtype)).all())


def looks_grey(plane: Source) -> bool:
    """Tell whether a plane is grey, or was saved as colour but is grey about its centre."""
    if not plane.is_colour:
        return True
    block = grow_in_plane(plane.chunks, plane.shape, _VOXELS_PROBED_FOR_COLOUR)
    return is_grey(plane.read(central_block(plane.shape, block)))


class PlaneStack(FillingSource):
    """A stack of planes, each of which is opened by `open_plane(z)` when it is read.

    The headers of the first plane and of those in `checked` are compared at once, and the rest
    before a job. Grey that was saved as colour reads as grey, unless `keep_colour` is set.
    """

    def __init__(
        self,
        name: object,
        depth: int,
        open_plane: Callable[[int], Source],
        *,
        keep_colour: bool,
        checked: Iterable[int] = (),
    ) -> None:
        self._open_plane = open_plane
        self._first = open_plane(0)
        self._all_checked = False
        planes = [self._first, *map(self._open_checked, checked)]
        channel_shape = max(plane.channel_shape for plane in planes)
        if channel_shape and not keep_colour and _sample_looks_grey(planes):
            channel_shape = ()
        super().__init__(name, (depth, *self._first.shape[1:3], *channel_shape), self._first.dtype)
        self._include_costs_of(planes)

    def prepare(self, job: Job) -> None:
        """Check the header of every plane."""
        if self._all_checked:
            return

        def check(batch: range) -> None:
            self._include_costs_of([self._open_checked(z) for z in batch])

        depth = self.shape[0]
        starts = range(0, depth, _HEADERS_PER_TASK)
        batches = [range(start, min(start + _HEADERS_PER_TASK, depth)) for start in starts]
        # On one thread, since parsing headers holds the GIL.
        job.run("Checking slices", check, batches, len(batches), workers=1)
        self._all_checked = True

    def name_section(self, z: int) -> str:
        return self._open_plane(z).name

    def read_into(self, box: Box, out: np.ndarray) -> None:
        window = (slice(0, 1), *box[1:])
        for index, z in enumerate(range(box[0].start, box[0].stop)):
            plane = self._open_checked(z)
            target = out[index : index + 1]
            if plane.channel_shape == self.channel_shape:
                plane.read_into(window, target)
            elif self.is_colour:
                _copy_as_colour(plane, window, target)
            else:
                _copy_as_grey(plane, window, target)

    def _open_checked(self, z: int) -> Source:
        plane = self._open_plane(z)
        _require_alike(plane, self._first)
        return plane

    def _include_costs_of(self, planes: Sequence[Source]) -> None:
        """Raise what the stack says a read costs, since jobs must plan for the worst plane."""
        for plane in planes:
            self.chunks = tuple(map(max, self.chunks, plane.chunks))
            self.compressed |= plane.compressed
            cost = plane.read_cost
            if plane.channel_shape != self.channel_shape:
                cost += 1  # for the copy that is converted
            self.read_cost = max(self.read_cost, cost * plane.voxel_bytes / self.voxel_bytes)


class OnePlane(FillingSource):
    """One plane of a stack. With `size`, it is padded with zeros to that height and width."""

    def __init__(self, stack: Source, z: int, size: Shape | None = None) -> None:
        shape = (1, *(size or stack.shape[1:3]), *stack.channel_shape)
        super().__init__(stack.name, shape, stack.dtype)
        self.chunks = (1, *map(min, stack.chunks[1:], shape[1:]))
        self.compressed = stack.compressed
        self.read_cost = stack.read_cost * stack.chunks[0]
        self._stack = stack
        self._z = z

    def read_into(self, box: Box, out: np.ndarray) -> None:
        wanted = (slice(self._z, self._z + 1), *box[1:])
        stored = overlap(wanted, whole(self._stack.shape))
        if stored != wanted:
            out[...] = 0
        if min(extent(stored)) > 0:
            self._stack.read_into(stored, out[within(stored, wanted)])


def _sample_looks_grey(planes: Sequence[Source]) -> bool:
    coloured = [plane for plane in planes if plane.is_colour]
    indices = sample_indices(len(coloured), _PLANES_PROBED_FOR_COLOUR)
    return all(looks_grey(coloured[index]) for index in indices)


def _require_alike(plane: Source, first: Source) -> None:
    if plane.shape[1:3] != first.shape[1:3]:
        raise SizesDifferError(
            f"{plane.name}: is {format_shape(plane.shape[1:3])} pixels, but {first.name} is "
            f"{format_shape(first.shape[1:3])}. To pad the smaller slices, open the stack with "
            "--check-all (check_all=True)."
        )
    if plane.dtype != first.dtype:
        raise EmgradError(
            f"{plane.name}: holds {plane.dtype} values, but {first.name} holds {first.dtype}. "
            "All slices must have one type: convert or remove it."
        )


def _copy_as_grey(plane: Source, window: Box, out: np.ndarray) -> None:
    pixels = plane.read(window)
    if not is_grey(pixels):
        raise EmgradError(
            f"{plane.name}: is in colour, but the slices sampled on opening are grey. "
            "Open the stack with --keep-colour (keep_colour=True), or remove the slice."
        )
    out[...] = pixels[..., 0]


def _copy_as_colour(plane: Source, window: Box, out: np.ndarray) -> None:
    pixels = plane.read(window)
    if plane.is_colour and not _is_opaque(pixels):
        raise EmgradError(f"{plane.name}: has transparency, unlike the other slices. Flatten it.")
    out[..., :3] = pixels[..., :3] if plane.is_colour else pixels[..., np.newaxis]
    out[..., 3:] = opaque(plane.dtype)
