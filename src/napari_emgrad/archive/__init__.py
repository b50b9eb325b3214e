"""Stitches a tiled acquisition on demand, while the microscope may still be adding to it.

An *archive* is a list of tiles, as `layouts` reads it, together with their files. A tile's
*placement* maps its pixels into the archive's *frame*. A *snapshot* is the list as it was at one
refresh. Its volume is the box of whole pixels of the frame that the tiles reach, and its *origin*
is where that box starts. A *gap* is where no tile lies; a *hole* is where one cannot be read.

Start at `_archive`, which follows the list and keeps an `_index` of placements. `_levels` makes a
volume of a snapshot. To read a box of it, `_stitch` finds the tiles, `_footprint` works out where
the box falls on each, as a `_trace`, and `_canvas` draws them. Their pixels come through `_files`
and `_tile`, from the file itself or from its `_mipmap` in the `_disk_cache`. `_watch` builds
mipmaps in advance.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
