"""Tiles that are cut from a known scene through a known camera."""

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_emgrad as eg

from support.archives import add, placed
from support.sections import texture

SIDE, STEP, MARGIN = 200, 160, 40


def scene_for(rows, columns, seed=0):
    sides = (rows * SIDE + 2 * MARGIN, columns * SIDE + 2 * MARGIN)
    return texture(sides, seed, 1.6).astype(float) * 0.6 + 45


def photograph(scene, corner, bend=None):
    """`bend` moves the tile's points, which are counted from its middle."""
    points = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
    places = (bend(points) if bend else points) + (SIDE - 1) / 2 + np.reshape(corner, (2, 1, 1))
    return ndimage.map_coordinates(scene, places + MARGIN, mode="reflect")


def acquire(folder, shape=(3, 3), *, bend=None, light=None, listed=None, step=STEP, noise=2, z=0):
    """Save a grid whose stage is a few pixels off, and return the scene.

    `bend` and `light` get the tile's number first. `listed` changes where the list puts a tile.
    """
    scene = scene_for(*shape, seed=z)
    random = np.random.default_rng(z)
    for number, cell in enumerate(np.ndindex(shape)):
        sent = np.multiply(cell, step)
        true = sent + (random.uniform(-4, 4, 2) if step < SIDE else 0)
        pixels = photograph(scene, true, bend and (lambda points, n=number: bend(n, points)))
        pixels = pixels + random.normal(0, noise, pixels.shape)
        pixels = light(number, pixels) if light else pixels
        position = listed(sent) if listed else sent
        add(folder, f"{z}_{number}.tif", z, placed(*position), np.rint(pixels).astype("u1"))
    return scene


def barrel(_, points):
    return points * (1 + 0.02 * (points**2).sum(axis=0) / (SIDE / 2) ** 2)


def stitched(result, z=0):
    return np.asarray(eg.open_volume(result.path)[z], float)


def warp_against(picture, scene, block=40):
    """Return how far blocks lie from the best affine fit to the scene at most, and its scale."""
    padded = np.zeros(np.maximum(scene.shape, picture.shape))
    whole = padded.copy()
    padded[: picture.shape[0], : picture.shape[1]] = (picture - scene.mean()) * (picture > 0)
    whole[: scene.shape[0], : scene.shape[1]] = scene - scene.mean()
    offset = phase_cross_correlation(whole, padded, normalization=None)[0].astype(int)
    window = np.outer(np.hanning(block), np.hanning(block))
    places, shifts = [], []
    for y in range(20, picture.shape[0] - block - 20, 30):
        for x in range(20, picture.shape[1] - block - 20, 30):
            part = picture[y : y + block, x : x + block]
            shift = offset + np.array([y, x], float)
            for _ in range(3):
                seen = ndimage.affine_transform(scene, (1, 1), shift, part.shape, order=1)
                pair = [(each - each.mean()) * window for each in (seen, part)]
                shift += phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]
            places.append((y, x, 1))
            shifts.append(shift)
    fit = np.linalg.lstsq(places, shifts)[0]
    misses = np.linalg.norm(shifts - np.array(places) @ fit, axis=1)
    return misses.max(), np.sqrt(np.linalg.det(fit[:2]))


def unevenness(picture):
    """Return the brightest neighbourhood over the darkest."""
    means = ndimage.uniform_filter(picture, 80)[60:-60, 60:-60]
    return means.max() / means.min()
