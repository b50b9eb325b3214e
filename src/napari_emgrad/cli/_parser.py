"""The subcommands and their flags. Flags spell the keywords of the Python functions."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction

from .. import __version__, _defaults
from ._archive_flags import ARCHIVE_HELP, add_layout, add_register, add_simulate
from ._critical_flags import add_critical, add_score
from ._limit_flags import add_limits
from ._render_flags import add_render

_INPUT_HELP = (
    "a folder or quoted pattern of slices; a TIFF, MRC, HDF5, .npy or Zarr file; "
    "the folder or metadata file of a tiled acquisition; or the URL of a Zarr"
)


def _alpha(text: str) -> float | str:
    try:
        return text if text.lower() in _defaults.ALPHA_PRESETS else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor a preset") from None


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="emgrad",
        description="Open, align, deflicker and review serial-section volumes of any size.",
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
    watch.add_argument("input", metavar="ARCHIVE", help=ARCHIVE_HELP)
    watch.add_argument("--once", action="store_true", help="stop when the present tiles are done")
    watch.add_argument("--workers", type=int, metavar="N", help="threads (one per core)")

    add_layout(watch)

    add_register(command("register", "Refine the positions of an archive's tiles."))
    _add_align(command("align", "Align scanned sections by their pin holes."))
    render = command("render", "Ray-cast a volume into a picture.")
    render.add_argument("input", metavar="IN", help=_INPUT_HELP)
    add_render(render)
    _add_reading(render, "--tile-pixel-size")
    add_critical(command("critical", "Find the errors of a segmentation that change topology."))
    add_score(command("score", "Score a segmentation by its voxels and along skeletons."))
    add_simulate(command("simulate", "Write a tile archive, as a microscope would."))
    return parser


def _add_reading(parser: ArgumentParser, pixel_flag: str = "--pixel-size") -> None:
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
    add_layout(parser, pixel_flag)


def _add_job(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help=_INPUT_HELP)
    parser.add_argument(
        "output",
        metavar="OUT",
        help="NAME.ome.zarr, NAME.tif, NAME.mrc, NAME for TIFF slices, or a tiles.csv",
    )
    _add_reading(parser)
    parser.add_argument("--format", choices=_defaults.OUTPUT_FORMATS, help="overrides OUT's ending")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument(
        "--allow-holes", action="store_true", help="go on when tiles are absent or unreadable"
    )
    add_limits(parser, cluster=True)


def _add_align(parser: ArgumentParser) -> None:
    explained = _defaults.ALIGN_HELP
    parser.add_argument("input", metavar="SECTIONS", help="a folder or quoted pattern of scans")
    parser.add_argument("output", metavar="OUT", help="a folder; work saved there is resumed")
    parser.add_argument("--seeds", metavar="CSV", help="file,mark,y,x: a point in each hole")
    parser.add_argument(
        "--model", choices=_defaults.MODELS, help=f"{explained['model']} ({_defaults.MODEL})"
    )
    parser.add_argument("--one-piece", action=BooleanOptionalAction, help=explained["one_piece"])
    parser.add_argument(
        "--search-radius", type=float, metavar="PIXELS", help=explained["search_radius"]
    )
    parser.add_argument("--overwrite", action="store_true", help="discard the saved work")
    add_limits(parser)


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
