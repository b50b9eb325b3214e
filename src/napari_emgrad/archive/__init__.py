"""Tiled acquisitions, stitched on demand.

A tile's matrix maps its pixel centres to the archive's frame. A volume is the box of whole pixels
of that frame that the tiles reach, and its origin is where that box starts.
"""
