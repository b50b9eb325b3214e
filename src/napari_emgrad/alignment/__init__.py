"""Aligns the sections of a series by their tissue: it finds a `Warp` for each.

- A *link* ties a section to an earlier one. The *chain* is the sections that take part, in order.
- A *pass* compares small blocks of neighbouring sections on one level, as they are aligned so far.
  Each block gives a *match*: a shift, and a weight for each direction.
- The *lattice* is the grid of points in the aligned frame at which a pass has its blocks.

Start with `_align_stack`, and then `_find`, which runs the steps. `_pictures` reads the sections in
grey, as `_survey` finds them. `_search` tries every turn and shift on thumbnails, and `_chain`
joins the best of those links. `_refine` then makes the passes: `_blocks` measures the matches, and
`_linear` and `_elastic` solve for all sections at once. `_steady` and `_frame` place the whole
stack. `_damage` finds folds and dirt, and `_report` says what came of each section. `_edit` applies
a person's corrections, and `_outcome` keeps all this together with its folder.

`_pair` and `_bend` offer the same search and passes to `pinholes`.

`warping` draws the result and stores it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
