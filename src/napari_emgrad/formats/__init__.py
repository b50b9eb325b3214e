"""Reads and writes files of pixels, and the text tables that go with them.

A *format* is one `Format` record in the registry `FORMATS`, which says how it is recognised and
names the functions that read and write it. A *slice* is a file with one picture, of which a folder
makes a stack. Start with ``_registry.py``, then ``_dispatch.py``, which leads from a path to its
format, and ``_npy.py``, the shortest format.

Each format has a module of its name, which is imported only when it is used. Those that need more
have further modules that begin alike, such as ``_tiff_page.py`` and ``_zarr_writer.py``. PNG, JPEG
and BMP share ``_picture.py``. The other modules serve them all:

- ``_folder.py`` finds the files of a stack, and ``_slices.py`` opens them. ``_planes.py`` stacks
  plain slices, and ``_joined_files.py`` all others.
- ``_store_kinds.py`` recognises Zarr, N5 and precomputed, ``_url.py`` opens them on a server, and
  ``_pyramid_passes.py`` writes their levels.
- ``_header.py`` handles voxel sizes, and the *record* of how an output was made.
- ``_staging.py`` makes an output appear whole or not at all, and lets its job be resumed. It builds
  on ``_destination.py`` (may it go there?), ``_versions.py`` (has an input changed?),
  ``_authorship.py`` (may what is there be deleted?) and ``_durable.py`` (flushing and renaming).
- ``_text.py`` and ``_table.py`` read text and tables as people and spreadsheets save them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
