"""The subcommands and their flags. Flags spell the keywords of the Python functions."""

from argparse import ArgumentParser, ArgumentTypeError
from functools import partial

from .. import __version__, _defaults

_INPUT_HELP = (
    "a folder or quoted pattern of slices; a TIFF, MRC, HDF5, .npy or Zarr file; "
    "or a tiles.csv or its folder"
)


def _alpha(text: str) -> float | str:
    try:
        return text if text.lower() in _defaults.ALPHA_PRESETS else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor a preset") from None


def _pair(kind: type, text: str) -> tuple[float, ...]:
    try:
        values = tuple(map(kind, text.lower().replace("x", ",").split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not one or two numbers") from None
    return values * 2 if len(values) == 1 else values


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="emgrad",
        description="Open, deflicker and save serial-section microscopy volumes of any size.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"emgrad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        # No abbreviations: a flag added later would break the scripts that use them.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Generate a flickering stack, correct it, and show the result.")
    demo.add_argument("--no-gui", action="store_true", help="do not open napari")
    demo.add_argument(
        "--output", default="emgrad-demo", metavar="DIR", help="where to write (%(default)s)"
    )
    demo.add_argument("--overwrite", action="store_true", help="replace an earlier demo's files")

    info = command("info", "Describe a volume, and check the headers of all its slices or tiles.")
    info.add_argument("input", metavar="PATH", help=_INPUT_HELP)
    info.add_argument("--json", action="store_true", help="print JSON")
    _add_reading(info)

    view = command("view", "Open volumes in napari.")
    view.add_argument("inputs", metavar="PATH", nargs="+", help=_INPUT_HELP)
    _add_reading(view)

    _add_job(command("convert", "Save a volume in another format."))

    deflicker = command("deflicker", "Remove slice-to-slice flicker and save the result.")
    _add_deflicker(deflicker)
    _add_job(deflicker)

    filter_ = command("filter", "Apply a gradient-domain filter and save the result.")
    _add_filter(filter_)
    _add_job(filter_)

    watch = command("watch", "Build the mipmaps of an archive's tiles as they land.")
    watch.add_argument("input", metavar="ARCHIVE", help="a tiles.csv or its folder")
    watch.add_argument("--once", action="store_true", help="stop when the present tiles are done")
    watch.add_argument("--workers", type=int, metavar="N", help="threads (one per core)")

    _add_simulate(command("simulate", "Write a tile archive, as a microscope would."))
    return parser


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--voxel-size", metavar="Z,Y,X", help="in nanometres; overrides the file's")
    parser.add_argument(
        "--keep-colour", action="store_true", help="read RGB as colour even if it looks grey"
    )
    parser.add_argument(
        "--blending",
        choices=_defaults.BLENDINGS,
        default=_defaults.BLENDING,
        help="where tiles overlap, the nearest centre wins or they fade (%(default)s)",
    )
    parser.add_argument(
        "--interpolation",
        choices=_defaults.INTERPOLATIONS,
        default=_defaults.INTERPOLATION,
        help="for tiles that are not on whole pixels (%(default)s)",
    )


def _add_job(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help=_INPUT_HELP)
    parser.add_argument(
        "output", metavar="OUT", help="NAME.ome.zarr, NAME.tif, NAME.mrc, or NAME for TIFF slices"
    )
    _add_reading(parser)
    parser.add_argument("--format", choices=_defaults.OUTPUT_FORMATS, help="overrides OUT's ending")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument(
        "--allow-holes", action="store_true", help="go on when tiles are absent or unreadable"
    )
    parser.add_argument("--memory", metavar="SIZE", help="such as 2GB (half of this machine's)")
    parser.add_argument("--workers", type=int, metavar="N", help="threads (one per core)")


def _add_deflicker(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--alpha",
        type=_alpha,
        default=_defaults.ALPHA,
        help="structures wider than 1/sqrt(alpha) pixels are blended along z; "
        f"'paper' means {_defaults.ALPHA_PRESETS['paper']} (%(default)s)",
    )
    parser.add_argument(
        "--beta-z",
        type=float,
        default=_defaults.BETA_Z,
        help="weight of smoothness along z (%(default)s)",
    )
    parser.add_argument(
        "--method",
        choices=_defaults.METHODS,
        default=_defaults.METHOD,
        help="solve on a coarse grid, at full resolution, or iteratively (%(default)s)",
    )
    parser.add_argument(
        "--match-contrast", action="store_true", help="first even out the contrast of the slices"
    )
    parser.add_argument(
        "--nodata",
        default=_defaults.NODATA,
        metavar="WHAT",
        help="voxels to leave alone: auto (margins, blank slices, NaN), none, a value, or the path "
        "of a mask (%(default)s)",
    )
    parser.add_argument(
        "--diffuse-only", action="store_true", help="save the diffused stack, without screening"
    )


def _add_filter(parser: ArgumentParser) -> None:
    filters, explained = _defaults.FILTERS, _defaults.FILTER_HELP
    kinds = "; ".join(f"{kind}: {explained[kind]}" for kind in filters)
    parser.add_argument(
        "--kind", choices=filters, default=_defaults.FILTER, help=f"{kinds} (%(default)s)"
    )
    for name in (name for name in explained if name not in filters):
        defaults = ", ".join(
            f"{kind} {own[name]:g}" for kind, own in filters.items() if name in own
        )
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=float, help=f"{explained[name]} ({defaults})"
        )
    parser.add_argument(
        "--discretization",
        choices=_defaults.DISCRETIZATIONS,
        default=_defaults.DISCRETIZATION,
        help="of the solver (%(default)s)",
    )
    parser.add_argument("--cycles", type=int, metavar="N", help=f"V-cycles ({_defaults.CYCLES})")
    parser.add_argument("--tolerance", type=float, help="cycle until the residual is this small")
    parser.add_argument(
        "--precision",
        choices=_defaults.PRECISIONS,
        default=_defaults.PRECISION,
        help="float16 halves the scratch space (%(default)s)",
    )


def _add_simulate(parser: ArgumentParser) -> None:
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
