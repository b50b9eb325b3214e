"""Draws a series of sections through their warps, and stores those warps.

A *series* is an unaligned volume, together with the *region* that each section's own pixels fill.
A section's `Warp` maps from the aligned volume to the series. The package `alignment` finds them.

Start at `_warped`, which makes the lazy aligned volume. Its `_painters` draw a box from a stack or
straight from tiles. `_folder` saves and loads the warps, in the format that `_stored` defines.
`_reopen` opens the series that a folder names, and `_imod` exports warps that are linear.
`_compare` lays neighbouring sections over each other.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
