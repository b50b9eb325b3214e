"""`emgrad register`: removes the seams between tiles."""

import time
from argparse import ArgumentParser, Namespace

from .._defaults import (
    LAYOUT_HELP,
    LEAST_MAX_SHIFT,
    MAX_SHIFT_SHARE,
    REGISTER_HELP,
    TILE_MODEL,
    TILE_MODEL_HELP,
    TILE_MODELS,
)
from .._errors import EmgradError
from ._command import Command
from ._console import say, show_progress, time_since
from ._flags import (
    ARCHIVE_HELP,
    add_layout,
    add_limits,
    add_overwrite,
    flag_for,
    keywords,
    with_default,
)


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="ARCHIVE", help=ARCHIVE_HELP)
    parser.add_argument("output", metavar="OUT", help="The folder for the new tiles.csv.")
    parser.add_argument(
        "--model", choices=TILE_MODELS, default=TILE_MODEL, help=with_default(TILE_MODEL_HELP)
    )
    for name, explanation in REGISTER_HELP.items():
        parser.add_argument(flag_for(name), action="store_true", help=explanation)
    parser.add_argument(
        "--lens-file",
        metavar="FILE",
        help=with_default("Correct the lens that an earlier run has saved in this file.", "none"),
    )
    parser.add_argument(
        "--flat-field-file",
        metavar="FILE",
        help=with_default("Divide the tiles by this picture of an empty field.", "none"),
    )
    parser.add_argument(
        "--max-shift",
        type=float,
        metavar="PIXELS",
        help=with_default(
            "The largest error in stage position to search for.",
            f"{100 * MAX_SHIFT_SHARE:g}%% of a tile, raised to {LEAST_MAX_SHIFT} pixels where that "
            "is within half a tile",
        ),
    )
    add_overwrite(parser, "Replace OUT/tiles.csv if it exists.")
    add_limits(parser, cluster=True)
    add_layout(parser, matches=True)


def run(options: Namespace) -> None:
    from .._open import open_quietly, with_all_channels
    from ..register import register_archive
    from ..volume import Volume, as_volume_data
    from ._inputs import console_sink, print_notes

    start = time.monotonic()
    volume = open_quietly(options.input, sink=console_sink(), **keywords(options, *LAYOUT_HELP))
    print_notes(options.input, volume)
    settings = keywords(options, *REGISTER_HELP, "model", "max_shift", "overwrite")
    data = with_all_channels(as_volume_data(volume), console_sink())
    settings["channel"] = options.channel if data.channels else None
    if (options.lens and options.lens_file) or (options.flat_field and options.flat_field_file):
        raise EmgradError("A lens or flat field is either estimated or given. Leave out one flag.")
    settings["lens"] = options.lens_file or options.lens
    settings["flat_field"] = options.flat_field_file or options.flat_field
    limits = keywords(options, "memory", "workers", "scheduler")
    with show_progress() as progress:
        result = register_archive(
            Volume(data), options.output, **settings, **limits, progress=progress
        )
    say(f"Wrote {result.path} in {time_since(start)}. {result}")


REGISTER = Command(
    name="register",
    summary="Remove the seams between tiles.",
    details="Measures how neighbouring tiles overlap, and writes corrected positions to "
    "OUT/tiles.csv. OUT then opens like any acquisition. The tiles are not changed. The "
    "report says how well the seams close, and whether a richer model would help.",
    example="emgrad register acquisition/ registered/ --match-brightness",
    add_flags=add_flags,
    run=run,
)
