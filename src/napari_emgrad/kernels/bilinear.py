"""Bilinear interpolation along the lines that `trace` gives, sixteen pixels at a time.

A *group* is sixteen pixels of a row, from a column of the level that is a multiple of sixteen. So
a pixel is worked out in the same way in whichever box it is read.

On a tile that is hardly turned, the pixels of most groups fall on one row, in consecutive columns.
Their neighbours are then fetched with four loads, and otherwise one by one. The arithmetic is the
same either way.

The compiler does not vectorise loops as short as a group. So `_fill_group` spells out LLVM's vector
operations, which LLVM translates for whichever processor it runs on.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

_GROUP = 16
_INDEX = ir.IntType(32)


@njit(nogil=True, cache=True)
def bilinear(
    patch: np.ndarray,
    patch_corner: tuple[int, int],
    runs: np.ndarray,
    lines: np.ndarray,
    left: int,
    out: np.ndarray,
    row_length: int,
    precision: np.ndarray,
) -> None:
    """Fill the runs of `out`, which is flat. The arithmetic has the type of `precision`."""
    real = precision.dtype.type
    width = patch.shape[1]
    corner_offset = float(patch_corner[0]) * width + patch_corner[1]
    spare = np.empty(_GROUP, out.dtype)
    most_groups = row_length // _GROUP + 2
    offsets = np.empty(most_groups, np.float64)
    down, across = np.empty(most_groups, real), np.empty(most_groups, real)
    for run in range(len(runs)):
        first, stop = left + runs[run, 2], left + runs[run, 3]
        row_start = runs[run, 1] * row_length - left
        v_start, v_step = lines[run, 0, 0], lines[run, 0, 1]
        u_start, u_step = lines[run, 1, 0], lines[run, 1, 1]
        drift = real(v_step), real(u_step - 1)
        first_column = first - first % _GROUP
        count = (stop - first_column + _GROUP - 1) // _GROUP
        # The groups are located in a loop of their own, so that mixing never waits for that.
        for group in range(count):
            position = float(first_column) + float(np.int32(group)) * _GROUP
            v, u = v_start + v_step * position, u_start + u_step * position
            offsets[group] = np.floor(v) * width + np.floor(u) - corner_offset
            down[group], across[group] = v - np.floor(v), u - np.floor(u)
        for group in range(count):
            column = first_column + group * _GROUP
            at, fractions = int(offsets[group]), (down[group], across[group])
            if first <= column and column + _GROUP <= stop:
                lanes = 0, _GROUP - 1
                _fill_group(patch, at, fractions, drift, lanes, out, row_start + column)
            else:
                lanes = max(first - column, 0), min(stop - column, _GROUP) - 1
                _fill_group(patch, at, fractions, drift, lanes, spare, 0)
                for lane in range(lanes[0], lanes[1] + 1):
                    out[row_start + column + lane] = spare[lane]


# numba passes the first argument itself, which type checkers do not know.
_intrinsic: Any = intrinsic


@_intrinsic
def _fill_group(
    _: Any, patch: Any, at: Any, fractions: Any, drift: Any, lanes: Any, out: Any, start: Any
) -> Any:
    """Interpolate one group into `out`, from the index `start` on.

    The first point lies `fractions` below and to the right of the pixel that has the index `at` in
    the flattened `patch`. Each later one lies a column and a `drift` further. Only the points from
    the first to the last of `lanes` need to lie on the patch. The others repeat those two.
    """
    signature = types.void(patch, types.intp, fractions, drift, lanes, out, types.intp)
    return signature, _write_fill_group


def _write_fill_group(context: Any, code: Any, signature: Any, arguments: Any) -> None:
    """Write the instructions of `_fill_group`. This runs only while the kernel is compiled."""
    patch_type, _, fractions_type, _, _, out_type, _ = signature.args
    patch, at, fractions, drift, lanes, out, start = arguments
    patch = context.make_array(patch_type)(context, code, patch)
    out = context.make_array(out_type)(context, code, out)
    vectors = _Vectors(context, code, patch_type.dtype, fractions_type.dtype)
    width = code.extract_value(patch.shape, 1)
    lane = vectors.lane_numbers(*cgutils.unpack_tuple(code, lanes))

    # How far each point lies from the pixel that it would meet without any drift.
    down, across = (
        vectors.line(code.extract_value(fractions, axis), code.extract_value(drift, axis), lane)
        for axis in range(2)
    )
    has_all_lanes = vectors.is_counting(*cgutils.unpack_tuple(code, lanes))
    stays_in_line = code.and_(vectors.ends_below_one(down), vectors.ends_below_one(across))

    def store(a: Any, b: Any, c: Any, d: Any, down: Any, across: Any) -> None:
        """`a` and `b` are the pixels above each point, and `c` and `d` those below."""
        values = vectors.mix(vectors.mix(a, b, across), vectors.mix(c, d, across), down)
        vectors.store(values, code.gep(out.data, [start]))

    with code.if_else(code.and_(has_all_lanes, stays_in_line)) as (in_line, scattered):
        with in_line:
            upper = code.gep(patch.data, [at])
            lower = code.gep(upper, [width])
            starts = [code.gep(row, [_INDEX(right)]) for row in (upper, lower) for right in (0, 1)]
            a, b, c, d = map(vectors.load, starts)
            store(a, b, c, d, down, across)
        with scattered:
            rows, down = vectors.split(down)
            columns, across = vectors.split(across)
            row_offsets = code.mul(rows, vectors.repeat(code.trunc(width, _INDEX)))
            offsets = code.add(row_offsets, code.add(columns, lane))
            offsets = code.add(offsets, vectors.repeat(code.trunc(at, _INDEX)))
            # No rounding error may lead off the patch.
            last = code.sub(code.sub(patch.nitems, width), width.type(2))
            offsets = vectors.clip(offsets, width.type(0), last)
            a, b = vectors.gather_pairs(patch.data, offsets)
            c, d = vectors.gather_pairs(code.gep(patch.data, [width]), offsets)
            store(a, b, c, d, down, across)


class _Vectors:
    """Writes instructions for vectors, which have a *lane* for each pixel of a group.

    Pixels are stored as the numba type `stored`, and worked on as the type `real`.
    """

    def __init__(self, context: Any, code: Any, stored: Any, real: Any) -> None:
        self._code = code
        self._stored = stored
        self._pixels = ir.VectorType(context.get_data_type(stored), _GROUP)
        self._reals = ir.VectorType(context.get_data_type(real), _GROUP)
        self._indices = ir.VectorType(_INDEX, _GROUP)
        self._real_bits = real.bitwidth
        self._is_integer = isinstance(stored, types.Integer)

    def repeat(self, value: Any) -> Any:
        """Put one value into every lane."""
        empty = ir.VectorType(value.type, _GROUP)(ir.Undefined)
        return self._pick(self._code.insert_element(empty, value, _INDEX(0)), [0] * _GROUP)

    def lane_numbers(self, first: Any, last: Any) -> Any:
        """Count the lanes from 0, but keep the numbers within `first` and `last`."""
        return self.clip(self._indices(list(range(_GROUP))), first, last)

    def clip(self, numbers: Any, least: Any, most: Any) -> Any:
        code = self._code
        for limit, beyond in ((least, "<"), (most, ">")):
            limits = self.repeat(code.trunc(limit, _INDEX))
            numbers = code.select(code.icmp_signed(beyond, numbers, limits), limits, numbers)
        return numbers

    def is_counting(self, first: Any, last: Any) -> Any:
        """Tell whether `lane_numbers` leaves all the numbers as they are."""
        return self._code.icmp_signed("==", self._code.sub(last, first), first.type(_GROUP - 1))

    def line(self, start: Any, step: Any, numbers: Any) -> Any:
        """Give ``start + step * numbers``."""
        code = self._code
        steps = code.fmul(self.repeat(step), code.sitofp(numbers, self._reals))
        return code.fadd(self.repeat(start), steps)

    def ends_below_one(self, line: Any) -> Any:
        """Tell whether both ends of a `line` that starts at 0 or more lie in [0, 1)."""
        code = self._code
        first, last = (code.extract_element(line, _INDEX(lane)) for lane in (0, _GROUP - 1))
        below = [code.fcmp_ordered("<", end, end.type(1)) for end in (first, last)]
        return code.and_(code.and_(*below), code.fcmp_ordered(">=", last, last.type(0)))

    def split(self, values: Any) -> tuple[Any, Any]:
        """Give the whole numbers at or below the values, and what is left."""
        whole = self._apply("floor", values)
        return self._code.fptosi(whole, self._indices), self._code.fsub(values, whole)

    def mix(self, first: Any, second: Any, share: Any) -> Any:
        """Give ``first + share * (second - first)``."""
        code = self._code
        return code.fadd(first, code.fmul(share, code.fsub(second, first)))

    def load(self, address: Any) -> Any:
        """Fetch consecutive pixels."""
        return self._to_reals(self._code.load(self._pointer(address, self._pixels), align=1))

    def gather_pairs(self, address: Any, offsets: Any) -> tuple[Any, Any]:
        """Fetch the pixels at these offsets and those to their right, with a load for each pair."""
        code = self._code
        pair_type = ir.IntType(2 * self._stored.bitwidth)
        pairs = ir.VectorType(pair_type, _GROUP)(ir.Undefined)
        for lane in map(_INDEX, range(_GROUP)):
            place = code.gep(address, [code.extract_element(offsets, lane)])
            pair = code.load(self._pointer(place, pair_type), align=1)
            pairs = code.insert_element(pairs, pair, lane)
        pixels = code.bitcast(pairs, ir.VectorType(self._pixels.element, 2 * _GROUP))
        first, second = (self._pick(pixels, list(range(side, 2 * _GROUP, 2))) for side in (0, 1))
        return self._to_reals(first), self._to_reals(second)

    def store(self, values: Any, address: Any) -> None:
        """Store consecutive pixels. Integers are rounded."""
        code = self._code
        if self._is_integer:
            to_integers = code.fptosi if self._stored.signed else code.fptoui
            values = to_integers(self._apply("rint", values), self._pixels)
        code.store(values, self._pointer(address, self._pixels), align=1)

    def _to_reals(self, pixels: Any) -> Any:
        if not self._is_integer:
            return pixels
        convert = self._code.sitofp if self._stored.signed else self._code.uitofp
        return convert(pixels, self._reals)

    def _pick(self, vector: Any, lanes: list[int]) -> Any:
        return self._code.shuffle_vector(vector, vector, self._indices(lanes))

    def _pointer(self, address: Any, to: Any) -> Any:
        return self._code.bitcast(address, to.as_pointer())

    def _apply(self, name: str, values: Any) -> Any:
        function = cgutils.get_or_insert_function(
            self._code.module,
            ir.FunctionType(self._reals, [self._reals]),
            f"llvm.{name}.v{_GROUP}f{self._real_bits}",
        )
        return self._code.call(function, [values])
