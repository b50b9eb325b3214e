"""Finds and reads lists of tiles: our own ``tiles.csv``, and the metadata of other programs.

A *layout* is one program's way of saying which picture lies where. Each has a module here that
defines a `Layout` record, and the registry `LAYOUTS` lists those records. `find_tiles` asks them
in turn, and returns a `TileList`, from which an archive takes the tiles as *rows*: a path, a
section and a matrix each. Metadata is only ever parsed; nothing in it is run.

Start with ``_layout.py``, which says what a layout provides, and ``_import_list.py``, the shortest
one. ``_find.py`` holds the registry, and ``_tile_list.py`` what other packages are given.
``_parse.py``, ``_paths.py``, ``_stacks.py`` and ``_tile_source.py`` are helpers that layouts share.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
