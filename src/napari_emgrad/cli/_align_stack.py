"""`emgrad align-stack`: aligns sections by their tissue."""

import time
from argparse import ArgumentParser, Namespace

from .._defaults import STACK_MODEL, STACK_MODEL_HELP, STACK_MODELS
from ._command import Command
from ._console import say, show_progress, time_since
from ._flags import add_limits, add_overwrite, add_reading, keywords, with_default


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="A stack, a tile archive, or a folder of scans of any sizes."
    )
    parser.add_argument("output", metavar="OUT", help="The folder for the transforms.")
    parser.add_argument(
        "--model", choices=STACK_MODELS, default=STACK_MODEL, help=with_default(STACK_MODEL_HELP)
    )
    add_overwrite(parser, "Replace an alignment at OUT, with any corrections made to it.")
    add_limits(parser, cluster=True)
    add_reading(parser, matches=True)


def run(options: Namespace) -> None:
    from ..alignment import Outcome
    from ..formats import absolute
    from ..jobs import Job
    from ._inputs import open_series_from_flags, resume_for

    start = time.monotonic()
    series = open_series_from_flags(options.input, options)
    (folder,) = absolute(options.output)
    with show_progress() as progress:
        outcome = Outcome.find(
            series,
            options.model,
            folder,
            Job(options.memory, options.workers, progress),
            resume=resume_for(options, series.data),
            **keywords(options, "overwrite", "scheduler"),
        )
    say(f"Wrote {folder} in {time_since(start)}. {outcome.summary}")
    if any(row.needs_a_look for row in outcome.rows):
        say("To check and correct them, open it in Plugins > EM Gradient > Section alignment.")


ALIGN_STACK = Command(
    name="align-stack",
    summary="Align sections by their tissue.",
    details="The sections may lie at any angle, and face down. OUT is a small folder that opens "
    "like any volume, and the originals are not changed. Every link that may be wrong is named. If "
    "the job is interrupted, run the same command again and it goes on where it stopped.",
    example="emgrad align-stack sections/ aligned/ --model elastic",
    add_flags=add_flags,
    run=run,
)
