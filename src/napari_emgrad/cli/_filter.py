"""`emgrad filter`: denoises, sharpens or smooths a volume."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from .. import _defaults
from .._defaults import AUTOMATIC, AUTOMATIC_DENOISING, FILTER_HELP, FILTERS
from ._command import Command
from ._console import note, say
from ._flags import add_limits, add_reading, add_volume_to_volume, flag_for, keywords, with_default

_SETTINGS = [name for name in FILTER_HELP if name not in FILTERS]
"""The settings of all the filters. Each filter takes some of them."""
_SOLVER_SETTINGS = ("discretization", "cycles", "tolerance", "precision")
_AUTOMATIC_HELP = (
    "To denoise, give auto. That measures the noise, sets the gain to 1, and chooses sigma, alpha "
    "and beta-z to suit."
)


def add_flags(parser: ArgumentParser) -> None:
    kinds = " ".join(f"{kind}: {FILTER_HELP[kind]}" for kind in FILTERS)
    parser.add_argument(
        "--kind", choices=FILTERS, default=_defaults.FILTER, help=with_default(kinds)
    )
    for name in _SETTINGS:
        text = FILTER_HELP[name]
        if name == "sigma":
            text = f"{text} {_AUTOMATIC_HELP}"
        parser.add_argument(
            flag_for(name),
            type=_number_or_automatic if name == "sigma" else float,
            help=with_default(text, _default_for_each_filter(name)),
        )
    _add_solver_flags(parser)
    add_volume_to_volume(parser)
    add_limits(parser, cluster=True)
    add_reading(parser)


def _number_or_automatic(text: str) -> float | str:
    if text.lower() == AUTOMATIC:
        return AUTOMATIC
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor {AUTOMATIC}") from None


def _default_for_each_filter(name: str) -> str:
    if name == "strength":
        return f"{AUTOMATIC_DENOISING[name]:g} with --sigma {AUTOMATIC}"
    return ", ".join(
        f"{defaults[name]:g} for {kind}" for kind, defaults in FILTERS.items() if name in defaults
    )


def _add_solver_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("solver", "These options seldom need changing.")
    group.add_argument(
        "--discretization",
        choices=_defaults.DISCRETIZATIONS,
        default=_defaults.DISCRETIZATION,
        help=with_default(
            "The equations to solve. Constant and hybrid couple 6 neighbours, and hybrid needs "
            "fewer cycles. Linear couples 26."
        ),
    )
    group.add_argument(
        "--cycles",
        type=int,
        metavar="N",
        help=with_default(
            "The number of multigrid cycles.",
            f"{_defaults.CYCLES}, or up to {_defaults.MOST_CYCLES} with --tolerance",
        ),
    )
    group.add_argument(
        "--tolerance",
        type=float,
        help=with_default("Go on until the residual is this small.", "none"),
    )
    group.add_argument(
        "--precision",
        choices=_defaults.PRECISIONS,
        default=_defaults.PRECISION,
        help=with_default("The type of the solver's numbers. float16 halves the scratch space."),
    )


def run(options: Namespace) -> None:
    from ..intensity import filter_data
    from ..jobs import Job
    from ..multigrid import Options
    from ..volume import Volume
    from ._writing import open_input, write_output

    data = open_input(options, changes_pixels=True)
    settings = keywords(options, *_SETTINGS)
    given = {name: value for name, value in settings.items() if value is not None}
    solver = Options(**keywords(options, *_SOLVER_SETTINGS))
    warning = None
    if options.kind == "suppress" and options.sigma is None:
        note("a fixed sigma can make the grain stronger. We recommend --sigma auto.")

    def apply_filter(job: Job) -> Volume:
        nonlocal warning
        filtered, warning = filter_data(data, options.kind, given, solver, job)
        return filtered

    result = write_output(options, data, apply_filter)
    residuals = ", ".join(f"{residual:.2g}" for residual in result.residuals)
    say(f"Residual after each cycle: {residuals}.")
    if result.summary:
        say(result.summary)
    if warning:
        note(warning)


FILTER = Command(
    name="filter",
    summary="Denoise, sharpen or smooth a volume, or compress its range.",
    details="Changes the differences between neighbouring voxels (the gradients), and writes the "
    "volume that fits them best to OUT. The defaults suit 8-bit images. If the job is interrupted, "
    "run the same command again and it goes on where it stopped.",
    example="emgrad filter sections/ denoised.ome.zarr --sigma auto",
    add_flags=add_flags,
    run=run,
)
