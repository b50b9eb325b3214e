"""`emgrad align`: aligns scanned sections by their pin holes."""

import time
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path

from .._defaults import ALIGN_HELP, MODEL, MODELS
from ._command import Command
from ._console import say, show_progress, time_since, warnings_as_notes
from ._flags import add_limits, add_overwrite, keywords, with_default


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="SECTIONS", help="A folder or quoted pattern of scans, one a section."
    )
    parser.add_argument(
        "output", metavar="OUT", help="The folder for the alignment. Work saved there is resumed."
    )
    parser.add_argument(
        "--seeds",
        metavar="CSV",
        help=with_default(
            "A table with the columns file, mark, y and x. It gives a point in each hole of one "
            "scan, and a first run needs it.",
            "the seeds that are saved in OUT",
        ),
    )
    several = parser.add_mutually_exclusive_group()
    several.add_argument(
        "--split",
        action="store_true",
        help="For slides with several sections each: only propose their order, as a table and "
        "numbered pictures in OUT.",
    )
    several.add_argument(
        "--order",
        metavar="CSV",
        help=with_default(
            "That table, once you have checked it. The sections are cut out into OUT, and aligned "
            "in its order.",
            "each scan is one section",
        ),
    )
    parser.add_argument("--model", choices=MODELS, help=with_default(ALIGN_HELP["model"], MODEL))
    parser.add_argument(
        "--one-piece",
        action=BooleanOptionalAction,
        help=with_default(ALIGN_HELP["one_piece"], "each piece is aligned by itself"),
    )
    parser.add_argument(
        "--search-radius",
        type=float,
        metavar="PIXELS",
        help=with_default(ALIGN_HELP["search_radius"], "10%% of the tissue's diameter"),
    )
    add_overwrite(parser, "Discard the work that is saved in OUT.")
    add_limits(parser)


def run(options: Namespace) -> None:
    from ..pinholes import align_sections

    if options.split:
        _propose(options)
        return
    start = time.monotonic()
    settings = keywords(options, *ALIGN_HELP, "seeds", "order", "overwrite", "memory", "workers")
    with warnings_as_notes(), show_progress() as progress:
        result = align_sections(options.input, options.output, **settings, progress=progress)
    say(f"Wrote {result.path} in {time_since(start)}. {result}")


def _propose(options: Namespace) -> None:
    from ..pinholes import ORDER_NAME, PICTURES_NAME, propose_order

    with warnings_as_notes(), show_progress() as progress:
        cuts = propose_order(options.input, options.output, progress)
    table, pictures = (Path(options.output) / name for name in (ORDER_NAME, PICTURES_NAME))
    say(
        f"Found {len(cuts)} sections. Check their numbers in the pictures in {pictures}, and "
        f"correct them in {table}. Then run this again with --order {table} in place of --split."
    )


ALIGN = Command(
    name="align",
    summary="Align scanned sections by their pin holes.",
    details="Follows the holes that you mark in one scan through all the others, and lists the "
    "sections that need a look. OUT then opens as an aligned volume. The scans are not changed. "
    "When work is resumed, an option that you leave out keeps its saved value.",
    example="emgrad align scans/ aligned/ --seeds seeds.csv",
    add_flags=add_flags,
    run=run,
)
