"""Aligns scanned sections by the holes of pins that were pushed through the block.

A person clicks the holes in one section, the *seed section*, and they are tracked through the
others. The terms are these:

- A *scan* is the picture of one section. Positions are full-resolution ``(y, x)`` pixels of a scan.
- A *mark* records where one pin's hole is in one section. The marks of the seed section are the
  *seeds*.
- A *vessel* is any natural hole, which could be mistaken for a pin's.
- A *piece* is a part of the tissue that was mounted by itself, and so is aligned by itself.
- The *common frame* is that of the seed section's scan. Matrices are 3 x 3 on ``(y, x, 1)``.

Start with `_align`, which runs everything, and `_alignment`, which holds the state. `_tracker` goes
through the series, and `_section` works on one scan: `_overview` finds its tissue, `_poses` lays
the last section onto it, `_hole` measures holes, and `_choose` decides which are the pins'.
`_follow` ties those steps together, and `_sites` keeps the pieces apart. `_store` and `_outputs`
write the files, and `_elastic` bends the result. `_order` and `_split` make a series of slides that
hold several sections.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
