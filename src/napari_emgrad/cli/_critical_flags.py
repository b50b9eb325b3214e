"""The flags of the commands that judge a segmentation."""

from argparse import ArgumentParser, BooleanOptionalAction

from .._defaults import CRITICAL_HELP, MIN_SIZE, SKELETON_HELP, SWC_UNITS, TEST, TESTS
from ._limit_flags import add_limits


def _add_images(parser: ArgumentParser, truth_help: str) -> None:
    parser.add_argument("truth", metavar="TRUTH", help=truth_help)
    parser.add_argument("prediction", metavar="PREDICTION", help="labels, a mask or probabilities")
    parser.add_argument("--threshold", type=float, help=CRITICAL_HELP["threshold"])
    parser.add_argument("--voxel-size", metavar="Z,Y,X", help="in nanometres; overrides the files'")


def add_critical(parser: ArgumentParser) -> None:
    _add_images(parser, "labels or a mask, in any format that is read")
    parser.add_argument("output", metavar="OUT", help="a folder for the table and the labels")
    parser.add_argument("--connectivity", type=int, metavar="N", help=CRITICAL_HELP["connectivity"])
    parser.add_argument(
        "--test", choices=TESTS, default=TEST, help=f"{CRITICAL_HELP['test']} (%(default)s)"
    )
    parser.add_argument(
        "--touching", action=BooleanOptionalAction, default=True, help=CRITICAL_HELP["touching"]
    )
    parser.add_argument(
        "--min-size",
        type=int,
        default=MIN_SIZE,
        metavar="N",
        help=f"{CRITICAL_HELP['min_size']} (%(default)s)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT; decisions are kept")
    add_limits(parser, cluster=True)


def add_score(parser: ArgumentParser) -> None:
    _add_images(parser, "labels or a mask; or skeletons, as an SWC file or a folder or ZIP of them")
    parser.add_argument("--json", action="store_true", help="print JSON")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--skeletons", metavar="SWC", help="instead of skeletonising TRUTH")
    which.add_argument("--no-skeletons", action="store_true", help="score the voxels only")
    parser.add_argument("--axes", metavar="XYZ", help=SKELETON_HELP["axes"])
    parser.add_argument(
        "--units",
        choices=SWC_UNITS,
        default=SWC_UNITS[0],
        help=f"{SKELETON_HELP['units']} (%(default)s)",
    )
    parser.add_argument("--offset", metavar="Z,Y,X", default="0,0,0", help=SKELETON_HELP["offset"])
    parser.add_argument(
        "--min-nodes", type=int, default=1, metavar="N", help=f"{SKELETON_HELP['min_nodes']} (1)"
    )
    parser.add_argument("--max-gap", type=int, metavar="N", help=SKELETON_HELP["max_gap"])
    add_limits(parser)
