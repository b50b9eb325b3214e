"""The flags of `emgrad render`."""

from argparse import ArgumentParser

from .._defaults import PICTURE_SIZE, RENDER_HELP, RENDER_MODE, RENDER_MODES
from ._limit_flags import add_limits

_FORMS = {
    "direction": ("Z,Y,X", "1,0,0"),
    "up": ("Z,Y,X", "0,-1,0"),
    "size": ("HEIGHT,WIDTH", "{},{}".format(*PICTURE_SIZE)),
    "center": ("Z,Y,X", "the middle"),
    "pixel_size": ("PIXELS", None),
    "perspective": ("DEGREES", None),
    "box": ("Z,Y,X,Z,Y,X", None),
    "normal": ("Z,Y,X", None),
    "thickness": ("PIXELS", None),
    "contrast_limits": ("LOW,HIGH", None),
    "opacity": ("AT,OPACITY,...", "0,0,1,1"),
    "opacity_depth": ("PIXELS", None),
}


def add_render(parser: ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="NAME.png; or NAME.tif, for any value type")
    parser.add_argument(
        "--mode",
        dest="view_mode",
        choices=RENDER_MODES,
        help=f"{RENDER_HELP['mode']} ({RENDER_MODE})",
    )
    for name, (form, default) in _FORMS.items():
        explained = RENDER_HELP[name] + (f" ({default})" if default else "")
        parser.add_argument(
            f"--{name.replace('_', '-')}", dest=f"view_{name}", metavar=form, help=explained
        )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    add_limits(parser)
