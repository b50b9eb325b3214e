"""Lazy volumes, their pyramid levels, the block cache and jobs.

Axes are ``(z, y, x)``, then colour. Whole coordinates are pixel centres. Pixel ``i`` of a level
with factor ``f`` covers the full-resolution pixels ``i * f`` up to ``(i + 1) * f``. Physical sizes
are nanometres.
"""
