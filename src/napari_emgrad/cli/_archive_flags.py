"""The flags that concern tiles."""

from argparse import ArgumentParser, ArgumentTypeError
from functools import partial
from typing import Any

from .. import _defaults
from ._limit_flags import add_limits

ARCHIVE_HELP = "the folder or metadata file of a tiled acquisition"


def _pair(kind: type, text: str) -> tuple[float, ...]:
    try:
        values = tuple(map(kind, text.lower().replace("x", ",").split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not one or two numbers") from None
    return values * 2 if len(values) == 1 else values


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a share such as 0.1 or 10%") from None


def add_layout(parser: ArgumentParser, pixel_flag: str = "--pixel-size") -> None:
    group = parser.add_argument_group("tile layout", "These go before what the metadata says.")
    for name, text in _defaults.LAYOUT_HELP.items():
        flag = pixel_flag if name == "pixel_size" else f"--{name.replace('_', '-')}"
        if name in ("snake", "swap_axes", "fetch"):
            group.add_argument(flag, action="store_true", help=text)
        elif name == "flip":
            group.add_argument(flag, choices=_defaults.FLIPS, help=text)
        else:
            kinds: dict[str, Any] = {"columns": int, "overlap": _share, "pixel_size": float}
            group.add_argument(flag, dest=name, type=kinds.get(name, str), help=text)


def add_register(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="ARCHIVE", help=ARCHIVE_HELP)
    parser.add_argument("output", metavar="OUT", help="the folder for the new tiles.csv")
    for name, text in _defaults.REGISTER_HELP.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=text)
    parser.add_argument(
        "--max-shift",
        type=float,
        metavar="PIXELS",
        help=f"how far neighbours may be off ({100 * _defaults.MAX_SHIFT_SHARE:g}%% of a tile, "
        f"and at least {_defaults.LEAST_MAX_SHIFT})",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT/tiles.csv")
    add_limits(parser, cluster=True)
    add_layout(parser)


def add_simulate(parser: ArgumentParser) -> None:
    usual = _defaults.SIMULATION
    parser.add_argument("output", metavar="DIR", help="a new or empty folder")
    parser.add_argument("--scene", metavar="PATH", help="any volume to image (generated tissue)")
    parser.add_argument(
        "--sections", type=int, metavar="N", help=f"(all of the scene's, or {usual['sections']})"
    )
    parser.add_argument(
        "--grid",
        type=partial(_pair, int),
        metavar="ROWS,COLUMNS",
        help="(as many as fit the scene, or {},{})".format(*usual["grid"]),
    )
    parser.add_argument(
        "--tile-size", type=int, metavar="PIXELS", help=f"({usual['tile_size']}, if that fits)"
    )
    parser.add_argument(
        "--overlap",
        type=partial(_pair, float),
        default=usual["overlap"],
        metavar="LEAST,MOST",
        help="as a share of the tile size %(default)s",
    )
    parser.add_argument(
        "--jitter", type=float, metavar="PIXELS", help="the stage's error (1/128 of a tile)"
    )
    parser.add_argument(
        "--rotation",
        type=float,
        default=usual["rotation"],
        metavar="DEGREES",
        help="the largest turn of a tile (%(default)s)",
    )
    parser.add_argument(
        "--flicker", type=float, default=usual["flicker"], help="0 for none (%(default)s)"
    )
    parser.add_argument("--rate", type=float, help="tiles per second (as fast as possible)")
    parser.add_argument(
        "--no-updates", dest="updates", action="store_false", help="never list the true places"
    )
    parser.add_argument("--seed", type=int, default=0, help="(%(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier simulation")
