"""Estimates the positions, lens and brightness that make an archive's tiles and sections agree.

The result is a new list of tiles, which `archive` draws like any other. Positions here are
``(y, x)`` in the pixels of the volume, unless they are said to be a level's or a tile's.

Start at `_register`, which runs three steps. All of them compare pictures that `_groups` draws.

1. `_positions` places the tiles. `_mosaics` and `_neighbours` choose the pairs. `_seams` measures
   each, first as a whole with `_match` and then in blocks with `_points`. `_solve` finds rough
   shifts, `_stage` mends misread positions, and `_models` fits the tiles and the `_lens`.
2. `_tones` evens out the brightness. `_cells` measures it, `_shading` finds the flat field, and
   `_brightness` the gains and offsets.
3. `_sections` shifts whole sections onto each other.

`_tally` gathers what `_registration` reports.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
