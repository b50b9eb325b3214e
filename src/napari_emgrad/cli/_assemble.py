"""`emgrad assemble`: goes from raw tiles or sections to a finished volume and its report."""

import time
from argparse import ArgumentParser, Namespace

from .._defaults import ASSEMBLY_CHOICES, ASSEMBLY_HELP, AUTOMATIC
from .._units import format_shape
from ._command import Command
from ._console import say, show_progress, time_since
from ._flags import add_limits, add_reading, add_volume_to_volume, flag_for, keywords, with_default

_MEASURED = "auto, which measures what the data need"


def add_flags(parser: ArgumentParser) -> None:
    add_volume_to_volume(parser)
    parser.add_argument(
        "--preview", action="store_true", help="Show the result in napari instead of writing it."
    )
    for name, form in (("sections", "START:STOP"), ("box", "Y0:Y1,X0:X1")):
        parser.add_argument(
            flag_for(name), metavar=form, help=with_default(ASSEMBLY_HELP[name], "all")
        )

    group = parser.add_argument_group("choices", "These options override what would be chosen.")
    for name, choices in ASSEMBLY_CHOICES.items():
        group.add_argument(
            flag_for(name), choices=choices, help=with_default(ASSEMBLY_HELP[name], _MEASURED)
        )
    group.add_argument(
        "--deflicker", metavar="ALPHA", help=with_default(ASSEMBLY_HELP["deflicker"], AUTOMATIC)
    )
    for name in ("lens", "flat_field", "match_brightness"):
        words = name.replace("_", " ").replace("match ", "")
        either = group.add_mutually_exclusive_group()
        either.add_argument(
            flag_for(f"no_{name}"), action="store_true", help=f"Do not correct the tiles' {words}."
        )
        if name != "match_brightness":
            explanation = with_default(f"The {words} of an earlier registration.", "estimate it")
            either.add_argument(flag_for(f"{name}_file"), metavar="FILE", help=explanation)
    group.add_argument(
        "--choices",
        metavar="FILE",
        help=with_default("Choose as in this choices.json of an earlier run.", "none"),
    )
    add_limits(parser, cluster=True)
    add_reading(parser, matches=True)


def run(options: Namespace) -> None:
    from .._errors import EmgradError
    from .._open import with_all_channels
    from ..assembly import assemble
    from ..volume import Volume, as_volume_data
    from ._inputs import console_sink, open_and_print_notes

    if options.preview:
        from ..gui import why_no_viewer

        if reason := why_no_viewer():
            raise EmgradError(f"napari cannot open. {reason}")
    start = time.monotonic()
    sink = console_sink(wants_holes=False)
    volume = open_and_print_notes(options.input, options, sink)
    all_channels = with_all_channels(as_volume_data(volume), sink)
    if options.channel and all_channels.channels:
        volume = Volume(all_channels)
    settings = keywords(options, *ASSEMBLY_HELP, "choices", "preview", "format", "overwrite")
    settings |= keywords(options, "allow_holes", "memory", "workers", "scheduler")
    settings |= {
        "deflicker": _number_or_word(options.deflicker),
        "lens": False if options.no_lens else options.lens_file,
        "flat_field": False if options.no_flat_field else options.flat_field_file,
        "match_brightness": False if options.no_match_brightness else None,
        "channel": options.channel if all_channels.channels else None,
    }
    with show_progress() as progress:
        result = assemble(volume, options.output, **settings, progress=progress)

    if options.preview:
        from ..gui import launch

        say(result.summary)
        launch([as_volume_data(volume), as_volume_data(result.volume)])
        return
    shape = format_shape(result.volume.shape)
    say(f"Wrote {options.output}: {shape} voxels in {time_since(start)}.")
    say(f"{result.summary}\nThe report is {result.report}.")


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return float(text or "")
    except ValueError:
        return text


ASSEMBLE = Command(
    name="assemble",
    summary="Make a finished volume from raw tiles or sections, with a report.",
    details="Registers the tiles, aligns the sections and removes the flicker, as far as the data "
    "need it, and writes the volume once. A report beside OUT names the sections to look at. Run "
    "the same command again after an interruption or a correction, and only what is affected is "
    "done again.",
    example="emgrad assemble acquisition/ volume.ome.zarr",
    add_flags=add_flags,
    run=run,
)
