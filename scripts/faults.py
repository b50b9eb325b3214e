"""Puts random faults into every resumable command, and checks that each ends in the right voxels.

Run it with the Python of the test environment: ``.venvs/test/bin/python scripts/faults.py``.
"""

import argparse
import os
import sys
import tempfile
import traceback
from collections import Counter
from itertools import cycle, islice, product
from pathlib import Path
from random import Random

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.faults import FAULTS, Campaign
from support.jobs import COMMANDS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pairs = list(product(COMMANDS, FAULTS))
    Random(options.seed).shuffle(pairs)

    endings: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(EMGRAD_CACHE=f"{folder}/cache", EMGRAD_DATA=f"{folder}/data")
        campaign = Campaign(Path(folder))
        for number, (name, fault) in enumerate(islice(cycle(pairs), options.trials)):
            try:
                ending = campaign.trial(name, fault, seed=(options.seed, number))
            except Exception:
                traceback.print_exc()
                ending = "FAILED"
            endings[ending] += 1
            print(f"{number}: {name}, {fault}: {ending}", flush=True)
    print(", ".join(f"{count} {ending}" for ending, count in endings.most_common()))
    return int("FAILED" in endings)


if __name__ == "__main__":
    sys.exit(main())
