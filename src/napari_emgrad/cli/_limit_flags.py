"""The flags that every long command has."""

from argparse import ArgumentParser


def add_limits(parser: ArgumentParser, *, cluster: bool = False) -> None:
    parser.add_argument("--memory", metavar="SIZE", help="such as 2GB (half of this machine's)")
    parser.add_argument("--workers", type=int, metavar="N", help="threads (one per core)")
    if cluster:
        parser.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="run on this dask cluster, or that of a scheduler file; the limits are per worker",
        )
