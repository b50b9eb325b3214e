"""`emgrad info`: describes a volume."""

import json
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from .._units import format_bytes, format_shape
from ._command import Command
from ._console import say
from ._flags import VOLUME_HELP, add_json, add_reading

if TYPE_CHECKING:
    from ..volume import VolumeData


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="PATH", help=VOLUME_HELP)
    add_json(parser)
    add_reading(parser)


def run(options: Namespace) -> None:
    from ..archive import archive_behind
    from ..jobs import Job
    from ..volume import as_volume_data, split_channels
    from ._inputs import console_sink, open_from_flags, with_checked_headers

    volume = open_from_flags(options.input, options, console_sink(wants_holes=False))
    notes = list(as_volume_data(volume).notes)
    data = with_checked_headers(volume)
    data.source.prepare(Job())
    notes += data.unreadable_tiles()
    stitched = archive_behind(split_channels(data)[0])
    tile_count = stitched.archive.index.tile_count if stitched else None

    describe = _as_json if options.json else _as_table
    say(describe(data, tile_count, notes))


def _as_json(data: "VolumeData", tile_count: int | None, notes: list[str]) -> str:
    facts = {
        "format": data.format,
        "shape": data.source.shape,
        "dtype": data.source.dtype.name,
        "voxel_size": data.voxel_size,
        "levels": [level.source.shape for level in data.levels],
        "stored_levels": data.stored_levels,
        "steps": data.steps,
        "notes": notes,
        "origin": data.origin,
        "translation": data.translation,
        "channels": [channel.name for channel in data.channels],
        "is_labels": data.holds_labels,
        "label_images": [labels.name for labels in data.label_images],
    }
    if tile_count is not None:
        facts["tiles"] = tile_count
    return json.dumps(facts)


def _as_table(data: "VolumeData", tile_count: int | None, notes: list[str]) -> str:
    source = data.source
    axes = "z, y, x"
    if source.is_colour:
        axes += ", colour" if data.is_rgb else ", channel"
    rows = [("format", data.format), ("shape", f"{format_shape(source.shape)} ({axes})")]
    if tile_count is not None:
        rows.append(("tiles", f"{tile_count}, from origin {data.origin}"))
    if data.channels:
        rows.append(("channels", ", ".join(channel.name for channel in data.channels)))
    if data.label_images:
        rows.append(("labels", ", ".join(labels.name for labels in data.label_images)))
    values = f"{source.dtype.name} labels" if data.holds_labels else source.dtype.name
    rows.append(("type", f"{values}, {format_bytes(source.nbytes)}"))
    if data.voxel_size:
        rows.append(("voxel size", f"{format_shape(data.voxel_size)} nm"))
    else:
        rows.append(("voxel size", "unknown; set it with --voxel-size"))
    if any(data.offset):
        place = ", ".join(f"{length:.10g}" for length in data.translation)
        rows.append(("starts at", f"{place} {'nm' if data.voxel_size else 'voxels'}"))
    coarsest = format_shape(data.levels[-1].source.shape)
    rows.append(("levels", f"{len(data.levels)} ({data.stored_levels} stored), to {coarsest}"))
    for step in data.steps:
        rows.append(("made by", " ".join(f"{name}={value}" for name, value in step.items())))
    rows += [("note", remark) for remark in notes]
    return "\n".join(f"{label:<11} {text}" for label, text in rows)


INFO = Command(
    name="info",
    summary="Describe a volume, and check its files.",
    details="Prints its format, shape, type and voxel size, and how it was made. It reads the "
    "header of every slice or tile, so it shows whether a job on this volume could start.",
    example="emgrad info acquisition/",
    add_flags=add_flags,
    run=run,
)
