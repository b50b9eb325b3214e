"""One function per subcommand."""

import json
import sys
import time
from argparse import Namespace
from typing import Any

from .._defaults import FILTERS
from .._progress import format_duration
from .._units import format_bytes, format_shape
from ..formats._open import open_stack
from ..formats._write import plan_output, write_volume
from ..volume._job import Job
from ..volume._stack import Stack
from ..volume._volume import Volume, as_stack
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
    settings["nodata"] = _nodata(options.nodata)
    if isinstance(mask := settings["nodata"], Volume):
        plan_output(as_stack(mask), options.output, options.format, options.overwrite, space=False)
    limits = _keywords(options, "memory", "workers")
    with show_progress() as progress:
        result = run_filter(Volume(stack), **settings, **limits, progress=progress)
        _write(result, options, progress)
    _report(result, options, start)
    _report_clipping(result)
    if result.missing_share:
        say(f"Left alone as missing: {100 * result.missing_share:.3g}% of the voxels.")


def _nodata(text: str) -> Any:
    words = {"auto": "auto", "none": None}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return float(text)
    except ValueError:
        return Volume(open_stack(text))


def filter(options: Namespace) -> None:
    from ..gradient._filters import filter_stack
    from ..gradient._multigrid._solver import Options

    start = time.monotonic()
    stack = _open(options.input, options)
    plan_output(stack, options.output, options.format, options.overwrite)
    names = {name for settings in FILTERS.values() for name in settings}
    given = {name: value for name, value in _keywords(options, *names).items() if value is not None}
    solver = Options(**_keywords(options, "discretization", "cycles", "tolerance", "precision"))
    with show_progress() as progress:
        job = Job(options.memory, options.workers, progress)
        result, problem = filter_stack(stack, options.kind, given, solver, job)
        _write(result, options, progress)
    _report(result, options, start)
    say("Residual after each cycle: " + ", ".join(f"{r:.2g}" for r in result.residuals) + ".")
    _report_clipping(result)
    if problem:
        say(f"emgrad: note: {problem}", sys.stderr)


def _report_clipping(result: Any) -> None:
    if result.dtype.kind != "f":
        share = 100 * result.clipped_share
        say(f"Clipped to the {result.dtype} range: {share:.3g}% of the values.")


def demo(options: Namespace) -> None:
    from ._demo import run_demo

    run_demo(options)


def _write(volume: Volume, options: Namespace, progress: Any) -> None:
    keywords = _keywords(options, "format", "overwrite", "memory", "workers")
    write_volume(volume, options.output, **keywords, progress=progress)


def _report(volume: Volume, options: Namespace, start: float) -> None:
    duration = format_duration(time.monotonic() - start)
    say(f"Wrote {options.output}: {format_shape(volume.shape)} voxels in {duration}.")
