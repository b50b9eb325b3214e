"""The steps that `convert`, `deflicker` and `filter` share: each reads a volume and writes one."""

import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import EmgradError
from .._units import format_shape
from .._write import hole_policy, plan_output, write_result
from ..formats import TILE_LIST
from ..jobs import Job
from ..volume import Volume, VolumeData, as_volume_data
from ._console import note, say, show_progress, time_since
from ._inputs import console_sink, open_and_print_notes, resume_for, with_checked_headers


def open_input(options: Namespace, *, changes_pixels: bool = False) -> VolumeData:
    """Opens IN, and fails on whatever would stop OUT from being written, before any long work."""
    volume = open_and_print_notes(options.input, options, console_sink(wants_holes=False))
    output = plan_output(as_volume_data(volume), options.output, options.format, options.overwrite)
    if changes_pixels and output.format == TILE_LIST.name:
        raise EmgradError(f"{output.path}: a list of tiles cannot hold pixels. Use .ome.zarr.")
    return with_checked_headers(volume)


def write_output(
    options: Namespace,
    data: VolumeData,
    make_result: Callable[[Job], Volume],
    other_inputs: Sequence[VolumeData] = (),
) -> Any:
    """Writes what `make_result` makes of `data` to OUT, resumably, and returns that result."""
    start = time.monotonic()
    destination = (options.output, options.format, options.overwrite)
    output = plan_output(data, *destination)
    for other in other_inputs:
        plan_output(other, *destination, space=False)  # No input may be replaced.
    resume = resume_for(options, data, *other_inputs, format=output.format)

    with show_progress() as progress:
        job = Job(options.memory, options.workers, progress, hole_policy(data, options.allow_holes))
        result = write_result(data, make_result, output, job, options.scheduler, resume)

    for hole in data.unreadable_tiles():
        note(f"left a hole: {hole}")
    say(f"Wrote {options.output}: {format_shape(result.shape)} voxels in {time_since(start)}.")
    return result


def report_clipping(result: Any) -> None:
    from ..intensity import describe_clipping  # `convert` has no need to load the kernels

    if text := describe_clipping(result):
        say(text)
