"""One function per subcommand."""

import json
import sys
import time
from argparse import Namespace
from typing import Any

from .._progress import format_duration
from .._units import format_bytes, format_shape
from ..formats._open import open_stack
from ..formats._write import plan_output, write_volume
from ..volume._job import Job
from ..volume._stack import Stack
from ..volume._volume import Volume
from ._console import say, show_progress


def _open(path: str, options: Namespace) -> Stack:
    stack = open_stack(path, options.voxel_size, options.keep_colour)
    for note in stack.notes:
        say(f"emgrad: note: {path}: {note}", sys.stderr)
    return stack


def _keywords(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def info(options: Namespace) -> None:
    stack = open_stack(options.input, options.voxel_size, options.keep_colour)
    source = stack.source
    source.prepare(Job())
    shapes = [level.source.shape for level in stack.levels]
    if options.json:
        facts = {
            "format": stack.format,
            "shape": source.shape,
            "dtype": source.dtype.name,
            "voxel_size": stack.voxel_size,
            "levels": shapes,
            "stored_levels": stack.stored_levels,
            "steps": stack.steps,
            "notes": stack.notes,
        }
        say(json.dumps(facts))
        return
    size = stack.voxel_size
    rows = [
        ("format", stack.format),
        ("shape", f"{format_shape(source.shape)} (z, y, x{', colour' * len(source.shape[3:])})"),
        ("type", f"{source.dtype.name}, {format_bytes(source.nbytes)}"),
        ("voxel size", f"{format_shape(size)} nm" if size else "unknown; set it with --voxel-size"),
        ("levels", f"{len(shapes)} ({stack.stored_levels} stored), to {format_shape(shapes[-1])}"),
        *(("made by", " ".join(f"{k}={v}" for k, v in step.items())) for step in stack.steps),
        *(("note", note) for note in stack.notes),
    ]
    say("\n".join(f"{label:<11} {text}" for label, text in rows))


def view(options: Namespace) -> None:
    stacks = [_open(path, options) for path in options.inputs]
    from ..gui._launch import launch

    launch(stacks)


def convert(options: Namespace) -> None:
    start = time.monotonic()
    volume = Volume(_open(options.input, options))
    with show_progress() as progress:
        _write(volume, options, progress)
    _report(volume, options, start)


def deflicker(options: Namespace) -> None:
    from ..gradient._deflicker import deflicker as run_filter

    start = time.monotonic()
    stack = _open(options.input, options)
    plan_output(stack, options.output, options.format, options.overwrite)
    settings = _keywords(options, "alpha", "beta_z", "method", "match_contrast", "diffuse_only")
    limits = _keywords(options, "memory", "workers")
    with show_progress() as progress:
        result = run_filter(Volume(stack), **settings, **limits, progress=progress)
        _write(result, options, progress)
    _report(result, options, start)
    if result.dtype.kind != "f":
        say(
            f"Clipped to the {result.dtype} range: {100 * result.clipped_share:.3g}% of the values."
        )


def demo(options: Namespace) -> None:
    from ._demo import run_demo

    run_demo(options)


def _write(volume: Volume, options: Namespace, progress: Any) -> None:
    keywords = _keywords(options, "format", "overwrite", "memory", "workers")
    write_volume(volume, options.output, **keywords, progress=progress)


def _report(volume: Volume, options: Namespace, start: float) -> None:
    duration = format_duration(time.monotonic() - start)
    say(f"Wrote {options.output}: {format_shape(volume.shape)} voxels in {duration}.")
