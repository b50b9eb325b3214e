"""`emgrad demo`: simulates a raw acquisition, assembles it, and shows the result."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ._command import Command
from ._console import say, show_progress, time_since
from ._flags import add_overwrite, with_default


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--no-gui", action="store_true", help="Do not open napari.")
    parser.add_argument(
        "--output",
        default="emgrad-demo",
        metavar="DIR",
        help=with_default("The folder to write to."),
    )
    add_overwrite(parser, "Replace files in DIR that have the names of the demo's files.")


def run(options: Namespace) -> None:
    from .._open import open_data
    from ..assembly import assemble
    from ..gui import launch, why_no_viewer
    from ..simulate import is_simulation, simulate_raw_acquisition
    from ..volume import as_volume_data

    tiles = Path(options.output, "acquisition")
    output = Path(options.output, "volume.ome.zarr")
    overwrite = options.overwrite or is_simulation(tiles)  # It may run again in its own folder.
    with show_progress() as progress:
        planted = simulate_raw_acquisition(tiles, progress)
    say(f"Simulated {tiles}: {planted}")

    start = time.monotonic()
    with show_progress() as progress:
        result = assemble(tiles, output, overwrite=overwrite, progress=progress)
    say(f"Wrote {output} in {time_since(start)}.\n{result}\nThe report is {result.report}.")
    if options.no_gui:
        return
    if reason := why_no_viewer():
        say(f"Not opening napari. {reason}")
    else:
        launch([open_data(tiles), as_volume_data(result.volume)], widget="Assemble")


DEMO = Command(
    name="demo",
    summary="See raw tiles become a finished volume.",
    details="Simulates an acquisition whose tiles are misplaced, and whose sections are turned, "
    "bent and flickering. It assembles that, writes the volume and its report to DIR, and opens "
    "napari if there is a screen.",
    example="emgrad demo --no-gui",
    add_flags=add_flags,
    run=run,
)
