"""One function per subcommand."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .._defaults import ALIGN_HELP, FILTERS, LAYOUT_HELP, REGISTER_HELP, RENDER_HELP
from .._errors import EmgradError
from .._open import open_quietly, open_stack
from .._progress import format_duration
from .._units import format_bytes, format_shape
from ..archive._levels import level_of
from ..critical._folder import is_result
from ..formats._write import plan_output, refusing_holes, write_volume
from ..formats.layouts._options import LayoutOptions
from ..volume._job import Job, Progress
from ..volume._stack import Stack
from ..volume._volume import Volume, as_stack
from ._console import note, say, show_progress, warnings_as_notes


def _open_quietly(path: str, options: Namespace) -> Volume:
    return open_quietly(
        path,
        **_keywords(
            options, "voxel_size", "keep_colour", "blending", "interpolation", *LAYOUT_HELP
        ),
    )


def _open(path: str, options: Namespace) -> Volume:
    volume = _open_quietly(path, options)
    for remark in as_stack(volume).notes:
        note(f"{path}: {remark}")
    return volume


def _settled(volume: Volume) -> Stack:
    """An archive with every header read, so that no size or type is merely assumed."""
    if level := level_of(as_stack(volume)):
        level.archive.warn = cache(note)  # once each
        level.archive.warn_of_hole = lambda _: None  # they are listed at the end
        with show_progress() as progress:
            as_stack(volume).source.prepare(Job(progress=progress))
        volume.refresh()
    return as_stack(volume)


def _open_input(options: Namespace, *, pixels: bool = False) -> Stack:
    """Fails on what would stop the output, before any long work."""
    volume = _open(options.input, options)
    output = plan_output(as_stack(volume), options.output, options.format, options.overwrite)
    if pixels and output.format == "tiles-csv":
        raise EmgradError(f"{output.path}: a list of tiles cannot hold pixels. Use .ome.zarr.")
    return _settled(volume)


@contextmanager
def _job_progress(stack: Stack, options: Namespace) -> Iterator[Progress]:
    with show_progress() as progress:
        yield progress if options.allow_holes else refusing_holes(stack, progress)


def _keywords(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def info(options: Namespace) -> None:
    volume = _open_quietly(options.input, options)
    notes, stack = as_stack(volume).notes, _settled(volume)
    source, level = stack.source, level_of(stack)
    source.prepare(Job())
    notes += tuple(stack.holes())
    tiles = {"tiles": level.archive.index.tile_count} if level else {}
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
            "notes": notes,
            "origin": stack.origin,
            **tiles,
        }
        say(json.dumps(facts))
        return
    size = stack.voxel_size
    rows = [
        ("format", stack.format),
        ("shape", f"{format_shape(source.shape)} (z, y, x{', colour' * len(source.shape[3:])})"),
        *((name, f"{count}, from origin {stack.origin}") for name, count in tiles.items()),
        ("type", f"{source.dtype.name}, {format_bytes(source.nbytes)}"),
        ("voxel size", f"{format_shape(size)} nm" if size else "unknown; set it with --voxel-size"),
        ("levels", f"{len(shapes)} ({stack.stored_levels} stored), to {format_shape(shapes[-1])}"),
        *(("made by", " ".join(f"{k}={v}" for k, v in step.items())) for step in stack.steps),
        *(("note", remark) for remark in notes),
    ]
    say("\n".join(f"{label:<11} {text}" for label, text in rows))


def view(options: Namespace) -> None:
    results = [path for path in options.inputs if is_result(path)]
    stacks = [as_stack(_open(path, options)) for path in options.inputs if path not in results]
    from ..gui._launch import launch

    launch(stacks, results)


def convert(options: Namespace) -> None:
    start = time.monotonic()
    volume = Volume(_open_input(options))
    with show_progress() as progress:
        _write(volume, options, progress)
    _report(volume, options, start)


def deflicker(options: Namespace) -> None:
    from ..gradient._deflicker import deflicker as run_filter

    start = time.monotonic()
    stack = _open_input(options, pixels=True)
    settings = _keywords(options, "alpha", "beta_z", "method", "match_contrast", "diffuse_only")
    settings["nodata"] = _nodata(options.nodata)
    if isinstance(mask := settings["nodata"], Volume):
        plan_output(as_stack(mask), options.output, options.format, options.overwrite, space=False)
    limits = _keywords(options, "memory", "workers")
    with _job_progress(stack, options) as progress:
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
    stack = _open_input(options, pixels=True)
    names = {name for settings in FILTERS.values() for name in settings}
    given = {name: value for name, value in _keywords(options, *names).items() if value is not None}
    solver = Options(**_keywords(options, "discretization", "cycles", "tolerance", "precision"))
    with _job_progress(stack, options) as progress:
        job = Job(options.memory, options.workers, progress)
        result, problem = filter_stack(stack, options.kind, given, solver, job)
        _write(result, options, progress)
    _report(result, options, start)
    say("Residual after each cycle: " + ", ".join(f"{r:.2g}" for r in result.residuals) + ".")
    _report_clipping(result)
    if problem:
        note(problem)


def _report_clipping(result: Any) -> None:
    if result.dtype.kind != "f":
        share = 100 * result.clipped_share
        say(f"Clipped to the {result.dtype} range: {share:.3g}% of the values.")


def watch(options: Namespace) -> None:
    from ..archive._watch import watch as run_watch

    workers = Job(workers=options.workers).workers
    layout = LayoutOptions(**_keywords(options, *LAYOUT_HELP))
    try:
        with show_progress() as progress:
            ready = run_watch(options.input, layout, options.once, workers, progress, note)
        say(f"{ready} tiles are ready to be viewed.")
    except KeyboardInterrupt:
        if options.once:
            raise
        say("Stopped watching.")


def register(options: Namespace) -> None:
    from ..register._register import register_archive

    start = time.monotonic()
    volume = open_quietly(options.input, **_keywords(options, *LAYOUT_HELP))
    for remark in as_stack(volume).notes:
        note(f"{options.input}: {remark}")
    if level := level_of(as_stack(volume)):
        level.archive.warn = cache(note)
    settings = _keywords(options, *REGISTER_HELP, "max_shift", "overwrite", "memory", "workers")
    with show_progress() as progress:
        result = register_archive(volume, options.output, **settings, progress=progress)
    say(f"Wrote {result.path} in {format_duration(time.monotonic() - start)}. {result}")


def align(options: Namespace) -> None:
    from ..pinholes._align import align_sections

    start = time.monotonic()
    settings = _keywords(options, *ALIGN_HELP, "seeds", "overwrite", "memory", "workers")
    with warnings_as_notes(), show_progress() as progress:
        result = align_sections(options.input, options.output, **settings, progress=progress)
    say(f"Wrote {result.path} in {format_duration(time.monotonic() - start)}. {result}")


def render(options: Namespace) -> None:
    from ..raycast._picture import render_to_file

    start, stack = time.monotonic(), as_stack(_open(options.input, options))
    settings = {name: getattr(options, f"view_{name}") for name in RENDER_HELP}
    settings |= _keywords(options, "memory", "workers")
    given = {name: value for name, value in settings.items() if value is not None}
    if level := level_of(stack):
        level.archive.warn_of_hole = lambda _: None  # they are listed at the end
    with warnings_as_notes(), show_progress() as progress:
        render_to_file(stack, options.output, options.overwrite, **given, progress=progress)
    say(f"Wrote {options.output} in {format_duration(time.monotonic() - start)}.")


def critical(options: Namespace) -> None:
    from ._segmentation import run_critical

    run_critical(options)


def score(options: Namespace) -> None:
    from ._segmentation import run_score

    run_score(options)


def simulate(options: Namespace) -> None:
    from ..simulate._microscope import simulate_archive

    settings = {k: v for k, v in vars(options).items() if k not in ("command", "output", "scene")}
    scene = open_quietly(options.scene) if options.scene else None
    with show_progress() as progress:
        simulate_archive(options.output, scene=scene, **settings, progress=progress)
    say(f"Wrote the archive {options.output}.")


def demo(options: Namespace) -> None:
    from ._demo import run_demo

    run_demo(options)


def _write(volume: Volume, options: Namespace, progress: Any) -> None:
    keywords = _keywords(options, "format", "overwrite", "allow_holes", "memory", "workers")
    write_volume(volume, options.output, **keywords, progress=progress)


def _report(volume: Volume, options: Namespace, start: float) -> None:
    for hole in as_stack(volume).holes():
        note(f"left a hole: {hole}")
    duration = format_duration(time.monotonic() - start)
    say(f"Wrote {options.output}: {format_shape(volume.shape)} voxels in {duration}.")
