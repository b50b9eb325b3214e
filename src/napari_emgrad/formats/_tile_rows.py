"""What the reader of a tile layout yields."""

from dataclasses import dataclass

import numpy as np

TileKey = tuple[str, int, str]
"""Path, section and mask. A later row with the same key replaces the earlier."""


@dataclass(frozen=True)
class TileRows:
    keys: list[TileKey]
    matrices: np.ndarray
    """``(n, 2, 3)``, from a tile's ``(row, column, 1)`` to the archive's ``(y, x)``."""
    sizes: np.ndarray
    """``(n, 2)`` heights and widths, zero where the layout does not say."""
    lines: np.ndarray
    faults: list[tuple[TileKey | None, int, str]]
    """Rows that could not be used: their key if known, their line, and what is wrong."""
