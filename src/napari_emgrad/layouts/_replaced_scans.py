"""Notices scans that were replaced after pin-hole alignment had written their ``tiles.csv``.

`pinholes` keeps the length, times and checksum of each scan in ``alignment.json``, beside the list.
"""

import json
from pathlib import Path
from typing import Any

from .._errors import EmgradError
from .._units import count_and_list
from ..formats import checksum_of
from ._tile_source import Stamp, stamp_of

PIN_HOLE_STATE_NAME = "alignment.json"
# If more scans than this have new times, the folder was copied, and reading them all would be slow.
_MOST_COMPARED = 20


def notes_on_replaced_scans(folder: Path) -> list[str]:
    """Return a note if the folder of a list has an alignment whose scans have changed."""
    try:
        state = json.loads((folder / PIN_HOLE_STATE_NAME).read_bytes())
        replaced = _replaced(folder / state["scans"], state["sections"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, EmgradError):
        return []  # The list is complete without that file.
    if not replaced:
        return []
    listed = count_and_list(replaced, "scan(s) have changed since they were aligned")
    return [f"{listed}. Run emgrad align again."]


def _replaced(scans: Path, sections: dict[str, Any]) -> list[str]:
    stamps: dict[str, Stamp] = {}
    for name, section in sections.items():
        if section["length"] and (stamp := stamp_of(scans, name)):
            stamps[name] = stamp
    resized = [name for name in stamps if stamps[name].size != sections[name]["length"]]
    touched = [
        name
        for name in stamps.keys() - resized
        if sections[name].get("checksum") and stamps[name].modified != sections[name]["times"][0]
    ]
    if len(touched) > _MOST_COMPARED:
        return resized
    rewritten = [
        name for name in touched if checksum_of(scans / name) != sections[name]["checksum"]
    ]
    return sorted(resized + rewritten)
