"""Scoring an alignment of simulated sections against where their pixels belong."""

import numpy as np
from scipy import ndimage

from napari_emgrad.geometry._matrices import fit_affine
from napari_emgrad.jobs import Job
from napari_emgrad.simulate import LooseSections


def loose(count, side=256, **options):
    """Return the sections, and the function that takes their pixels to the true frame."""
    source = LooseSections((count, side, side), **options)
    return source.read_all(Job()), source.to_tissue


def seen_in(to_tissue, z, places, side):
    """Find the pixels of a section that show some places of the tissue."""
    grid = np.indices((5, 5)).reshape(2, -1).T * (side / 4)
    back = fit_affine(to_tissue(z, grid), grid)
    pixels = places @ back[:, :2].T + back[:, 2]
    for _ in range(10):
        pixels += (places - to_tissue(z, pixels)) @ back[:, :2].T
    return pixels


def places_in(side):
    """Return a grid over the tissue that all sections show."""
    return side * (1.5 + (np.indices((5, 5)).reshape(2, -1).T - 2) / 10)


def landed(aligned, to_tissue, sections, side=256):
    """Return where the same places of the tissue lie in each aligned section."""
    places = places_in(side)
    return np.array([aligned.to_aligned(z, seen_in(to_tissue, z, places, side)) for z in sections])


def steps(aligned, to_tissue, sections, side=256):
    """Return the median distance between the same tissue, in each pair of consecutive sections."""
    moves = np.diff(landed(aligned, to_tissue, sections, side), axis=0)
    return np.median(np.linalg.norm(moves, axis=2), axis=1)


def texture(shape, seed=0, sigma=2):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return (128 + 35 * values / values.std()).clip(1, 255).astype(np.uint8)
