"""Refining where an archive's tiles lie. Places are pixels of the volume, as (y, x)."""
