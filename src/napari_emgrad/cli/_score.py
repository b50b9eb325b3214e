"""`emgrad score`: measures how good a segmentation is."""

import json
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from .._defaults import SKELETON_HELP, SWC_UNIT, SWC_UNITS, TOPOLOGY_HELP
from ._command import Command
from ._console import say, show_progress, warnings_as_notes
from ._flags import (
    PREDICTION_HELP,
    add_json,
    add_limits,
    add_threshold,
    add_voxel_size,
    keywords,
    with_default,
)

if TYPE_CHECKING:
    from ..scores import Skeletons


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "truth",
        metavar="TRUTH",
        help="The correct labels or mask. Or traced skeletons: an SWC file, or a folder or ZIP of "
        "them.",
    )
    parser.add_argument("prediction", metavar="PREDICTION", help=PREDICTION_HELP)
    add_threshold(parser)
    add_voxel_size(parser)
    add_json(parser)
    parser.add_argument("--topology", action="store_true", help=TOPOLOGY_HELP)
    _add_skeleton_flags(parser)
    add_limits(parser)


def _add_skeleton_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("skeletons")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--skeletons",
        metavar="SWC",
        help=with_default("Traced skeletons to score along.", "skeletons made from TRUTH"),
    )
    source.add_argument("--no-skeletons", action="store_true", help="Score the voxels only.")
    group.add_argument(
        "--axes",
        metavar="XYZ",
        help=with_default(SKELETON_HELP["axes"], "what their header says, or else xyz"),
    )
    group.add_argument(
        "--units",
        choices=SWC_UNITS,
        default=SWC_UNIT,
        help=with_default(SKELETON_HELP["units"]),
    )
    group.add_argument(
        "--offset", metavar="Z,Y,X", default="0,0,0", help=with_default(SKELETON_HELP["offset"])
    )
    group.add_argument(
        "--min-nodes",
        type=int,
        default=1,
        metavar="N",
        help=with_default(SKELETON_HELP["min_nodes"]),
    )
    group.add_argument(
        "--max-gap", type=int, metavar="N", help=with_default(SKELETON_HELP["max_gap"], "no limit")
    )
    group.add_argument(
        "--tolerance", type=int, metavar="N", help=with_default(SKELETON_HELP["tolerance"], "none")
    )


def run(options: Namespace) -> None:
    from .._open import open_quietly
    from ..scores import all_scores, as_json, as_text, is_swc

    truth_is_traced = is_swc(options.truth)
    with warnings_as_notes(), show_progress() as progress:
        truth = None if truth_is_traced else open_quietly(options.truth, options.voxel_size)
        prediction = open_quietly(options.prediction, options.voxel_size)
        scores = all_scores(
            truth,
            prediction,
            _skeletons(options, truth_is_traced),
            options.threshold,
            {"memory": options.memory, "workers": options.workers, "progress": progress},
            min_nodes=options.min_nodes,
            max_gap=options.max_gap,
            tolerance=options.tolerance,
            topology=options.topology,
        )
    if options.json:
        say(json.dumps(as_json(*scores)))
    else:
        say(as_text(*scores, each=True))


def _skeletons(options: Namespace, truth_is_traced: bool) -> "Skeletons | bool":
    """The traced skeletons if there are any, or else whether to make some from the truth."""
    from ..scores import read_swc

    coordinates = keywords(options, "axes", "units", "offset")
    if options.skeletons:
        return read_swc(options.skeletons, **coordinates)
    if truth_is_traced:
        return read_swc(options.truth, **coordinates)
    return not options.no_skeletons


SCORE = Command(
    name="score",
    summary="Measure how good a segmentation is.",
    details="Prints scores from its voxels, such as Dice and the variation of information, and "
    "scores along skeletons, such as the splits, the merges and the expected run length.",
    example="emgrad score truth.tif prediction.tif --tolerance 2",
    add_flags=add_flags,
    run=run,
)
