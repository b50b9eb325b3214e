"""`emgrad deflicker`: removes changes in brightness from slice to slice."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

from .. import _defaults
from ._command import Command
from ._console import note, say
from ._flags import add_limits, add_reading, add_volume_to_volume, keywords, with_default

if TYPE_CHECKING:
    from ..volume import Volume

_SETTINGS = ("alpha", "beta_z", "method", "match_contrast", "diffuse_only")


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--alpha",
        type=_number_or_preset,
        default=_defaults.ALPHA,
        help=with_default(
            "The strength. 'auto' is recommended: it finds out what is flicker, and removes only "
            "that. With a number, all changes wider than 1/sqrt(alpha) pixels are evened out "
            f"between slices, real ones too. 'paper' means {_defaults.ALPHA_PRESETS['paper']}."
        ),
    )
    parser.add_argument(
        "--beta-z",
        type=float,
        default=_defaults.BETA_Z,
        help=with_default("The weight of smoothness along z, against 1 for detail within a slice."),
    )
    parser.add_argument(
        "--method",
        choices=_defaults.METHODS,
        default=_defaults.METHOD,
        help=with_default(
            "Solve on a coarse grid (fast), at full resolution (exact), or by iterating "
            "(multigrid). They give nearly the same result."
        ),
    )
    parser.add_argument(
        "--match-contrast", action="store_true", help="First even out the contrast of the slices."
    )
    parser.add_argument(
        "--nodata",
        default=_defaults.NODATA,
        metavar="WHAT",
        help=with_default(
            "The voxels to leave alone: auto (margins, blank slices and NaN), none, those of one "
            "value, or those that the mask at this path marks."
        ),
    )
    parser.add_argument(
        "--diffuse-only",
        action="store_true",
        help="Stop after smoothing along z, without giving the slices their detail back.",
    )
    add_volume_to_volume(parser)
    add_limits(parser, cluster=True)
    add_reading(parser)


def _number_or_preset(text: str) -> float | str:
    if text.lower() in (_defaults.AUTOMATIC, *_defaults.ALPHA_PRESETS):
        return text
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor a preset") from None


def run(options: Namespace) -> None:
    from ..flicker import DeflickerOptions, deflicker_data
    from ..intensity import checked_nodata
    from ..volume import VolumeData
    from ._writing import open_input, report_clipping, write_output

    data = open_input(options, changes_pixels=True)
    settings = DeflickerOptions.checked(**keywords(options, *_SETTINGS))
    nodata = checked_nodata(_read_nodata(options.nodata), data.source)
    masks = [nodata] if isinstance(nodata, VolumeData) else []
    # Only the default is this very object, since any typed number is parsed into a new one.
    is_default = options.alpha is _defaults.ALPHA
    if is_default and settings.method == "fast":  # No other method can be automatic.
        note("a fixed strength also evens out real tissue. We recommend --alpha auto.")

    result = write_output(
        options, data, lambda job: deflicker_data(data, settings, nodata, job), masks
    )
    if result.summary:
        say(result.summary)
    report_clipping(result)
    if result.missing_share:
        say(f"Left alone as missing: {100 * result.missing_share:.3g}% of the voxels.")


def _read_nodata(text: str) -> "str | float | Volume | None":
    """What `deflicker` takes as `nodata`. Text that is no word or number names a mask."""
    from .._open import open_data
    from ..volume import Volume

    if text.lower() == "auto":
        return "auto"
    if text.lower() == "none":
        return None
    try:
        return float(text)
    except ValueError:
        return Volume(open_data(text))


DEFLICKER = Command(
    name="deflicker",
    summary="Remove changes in brightness from slice to slice.",
    details="Evens out the brightness along z, keeps the fine detail of each slice, and writes the "
    "result to OUT. The slices must be aligned. If the job is interrupted, run the same command "
    "again and it goes on where it stopped.",
    example="emgrad deflicker sections/ clean.ome.zarr --alpha auto",
    add_flags=add_flags,
    run=run,
)
