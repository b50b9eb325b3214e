"""The list of subcommands, and the parser that is built from it."""

import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter

from .. import __version__
from ._align import ALIGN
from ._align_stack import ALIGN_STACK
from ._assemble import ASSEMBLE
from ._convert import CONVERT
from ._critical import CRITICAL
from ._deflicker import DEFLICKER
from ._demo import DEMO
from ._filter import FILTER
from ._info import INFO
from ._register import REGISTER
from ._render import RENDER
from ._score import SCORE
from ._simulate import SIMULATE
from ._view import VIEW
from ._watch import WATCH

_IN_ORDER_OF_USE = (
    DEMO,
    SIMULATE,
    INFO,
    VIEW,
    WATCH,
    ASSEMBLE,
    REGISTER,
    ALIGN_STACK,
    ALIGN,
    DEFLICKER,
    FILTER,
    CONVERT,
    RENDER,
    CRITICAL,
    SCORE,
)
COMMANDS = {command.name: command for command in _IN_ORDER_OF_USE}

_HELP_WIDTH = 78


def build_parser() -> ArgumentParser:
    # Abbreviations are refused, as a flag added later would break the scripts that used them.
    parser = ArgumentParser(
        prog="emgrad",
        description="Open, align, deflicker and review serial-section volumes of any size.",
        epilog="Each command has its own --help.\n\nexample:\n  emgrad demo",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"emgrad {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in COMMANDS.values():
        subparser = subparsers.add_parser(
            command.name,
            help=command.summary,
            description=textwrap.fill(f"{command.summary} {command.details}", _HELP_WIDTH),
            epilog=f"example:\n  {command.example}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_flags(subparser)
    return parser
