"""Boxes of voxels, and the regular grids of blocks that divide them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from math import prod

Box = tuple[slice, ...]
"""Slices along z, y and x, each with an explicit start and stop and with no step."""
Shape = tuple[int, ...]


def whole(shape: Sequence[int]) -> Box:
    """Return the box that holds all of a volume."""
    return tuple(slice(0, size) for size in shape[:3])


def whole_slices(shape: Sequence[int], start: int, stop: int) -> Box:
    """Return the box that holds all of a run of slices."""
    return (slice(start, stop), slice(0, shape[1]), slice(0, shape[2]))


def extent(box: Box) -> Shape:
    """Return the number of voxels along each side of a box."""
    return tuple(side.stop - side.start for side in box)


def bounds(box: Box) -> tuple[tuple[int, int], ...]:
    """Return the start and stop of each side, which unlike slices can be hashed."""
    return tuple((side.start, side.stop) for side in box)


def overlap(first: Box, second: Box) -> Box:
    """Return what two boxes share. If that is nothing, a side has an extent of 0 or less."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """Return where `box` lies in an array that holds the voxels of `outer`."""
    return tuple(
        slice(side.start - outer_side.start, side.stop - outer_side.start)
        for side, outer_side in zip(box, outer, strict=True)
    )


def widened(box: Box, halo: Sequence[int], shape: Sequence[int]) -> Box:
    """Add `halo` voxels to both ends of each side, as far as a volume of `shape` has them."""
    wide = tuple(
        slice(side.start - width, side.stop + width) for side, width in zip(box, halo, strict=True)
    )
    return overlap(wide, whole(shape))


def ceil_div(size: int, step: int) -> int:
    """Divide whole numbers, rounding up."""
    return -(-size // step)


def blocks(box: Box, block: Sequence[int], limit: Box | None = None) -> Iterator[Box]:
    """Yield the cells of a grid that touch `box`, cut to `limit` or by default to `box`.

    The grid starts at voxel 0, and its cells have the shape `block`.
    """
    z_starts, y_starts, x_starts = _block_starts(box, block)
    for z in z_starts:
        for y in y_starts:
            for x in x_starts:
                cell = (slice(z, z + block[0]), slice(y, y + block[1]), slice(x, x + block[2]))
                yield overlap(cell, limit or box)


def even_parts(box: Box, largest: Sequence[int]) -> Iterator[Box]:
    """Cut a box into parts of nearly equal shape, none of which exceeds `largest`.

    Unlike `blocks`, this leaves no slivers at the edges of the box.
    """
    cuts = []
    for side, most in zip(box, largest, strict=True):
        size = side.stop - side.start
        count = ceil_div(size, most)
        edges = [side.start + size * number // count for number in range(count + 1)]
        cuts.append([slice(*ends) for ends in pairwise(edges)])
    return product(*cuts)


def count_blocks(box: Box, block: Sequence[int]) -> int:
    """Return how many boxes `blocks` yields."""
    return prod(map(len, _block_starts(box, block)))


def _block_starts(box: Box, block: Sequence[int]) -> list[range]:
    return [
        range(side.start - side.start % step, side.stop, step)
        for side, step in zip(box, block, strict=True)
    ]


def central_block(shape: Sequence[int], block: Sequence[int]) -> Box:
    """Return the cell of a grid of blocks that holds the middle voxel of a volume."""
    middle = tuple(slice(size // 2, size // 2 + 1) for size in shape[:3])
    return next(blocks(middle, block, limit=whole(shape)))


def grow_in_plane(block: Sequence[int], shape: Sequence[int], voxels: int) -> Shape:
    """Double a block's shorter in-plane side until it holds `voxels`, or whole slices."""
    depth, rows, columns = block
    height, width = shape[1:3]
    while depth * min(rows, height) * min(columns, width) < voxels:
        if rows < height and (rows < columns or columns >= width):
            rows *= 2
        elif columns < width:
            columns *= 2
        else:
            break
    return depth, min(rows, height), min(columns, width)


def range_about(centre: float, length: float, axis_size: int) -> slice:
    """A range of about this centre and length, moved and cut to lie within an axis."""
    count = min(max(round(length), 1), axis_size)
    start = min(max(round(centre - count / 2), 0), axis_size - count)
    return slice(start, start + count)
