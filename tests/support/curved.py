"""A specimen that curves past two straight pins, with red fibres by which to follow its course."""

import imagecodecs
import numpy as np
from scipy import ndimage

from napari_emgrad.geometry import apply_matrix, fit_matrix

SHAPE = (340, 440)
PINS = np.array([(10.0, -95.0), (-15.0, 100.0)])
FIBRES = np.array([(35.0, -110.0), (-60.0, -55.0), (15.0, 0.0), (65.0, 50.0), (-55.0, 105.0)])
BOW, BEND = 18, 3  # pixels: how far the specimen curves, and how much a section is distorted


def save_curved(folder, count, seed=0):
    """Returns the folder, the seeds, and the fibres' places in the block as (section, fibre, 2)."""
    random = np.random.default_rng(seed)
    folder.mkdir(parents=True)
    noises = [ndimage.gaussian_filter(random.normal(size=SHAPE), blur) for blur in (1.5, 5)]
    texture = sum(noise / noise.std() for noise in noises)
    grid = np.moveaxis(np.indices(SHAPE), 0, -1) - np.divide(SHAPE, 2)
    along = np.linspace(-1, 1, count)
    course = BOW * np.c_[0.5 - along**2, 0.5 * along]
    for z, offset in enumerate(course):
        angle = random.uniform(-0.1, 0.1)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        in_block = grid @ turn + random.uniform(-10, 10, 2)
        for axis in range(2):
            waves = random.normal(0, 0.012, (2, 3))
            in_block[..., axis] += (
                BEND * np.sin(grid @ waves + random.uniform(0, 7, 3)).sum(-1) / 1.2
            )
        name = f"s{z:03}.png"
        pixels = _picture(in_block, in_block - offset, texture) + random.normal(0, 2, (*SHAPE, 1))
        (folder / name).write_bytes(imagecodecs.png_encode(pixels.clip(0, 255).astype("u1"), 1))
        if z == count // 2:
            nearest = (np.linalg.norm(in_block - pin, axis=-1).argmin() for pin in PINS)
            seeds = [(name, i, *np.unravel_index(at, SHAPE)) for i, at in enumerate(nearest, 1)]
    return folder, seeds, course[:, None] + FIBRES


def _picture(in_block, in_tissue, texture):
    def outside(places, points, radius):
        distances = np.min([np.hypot(*(places - point).T).T for point in points], axis=0)
        return np.clip(distances - radius + 0.5, 0, 1)[..., None]

    y, x = in_tissue[..., 0] / 115, in_tissue[..., 1] / 165
    solid = np.clip(100 * (1 - np.hypot(y * np.exp(-0.3 * x), x)), 0, 1)  # an egg
    indices = np.moveaxis(in_tissue + np.divide(SHAPE, 2), -1, 0)
    stain = solid * (0.45 + 0.06 * ndimage.map_coordinates(texture, indices, order=1))
    light = 225 * (1 - stain[..., None] * outside(in_block, PINS, 6))
    return light + (1 - outside(in_tissue, FIBRES, 4)) * (80, -40, -40)


def curve_error(volume, course):
    """The RMS distance of the fibres from their course, once the whole stack is laid onto it."""
    found = []
    for section in np.asarray(volume).astype(float):
        red = (section[..., 0] - section[..., 1] - 30).clip(0)
        labels, count = ndimage.label(red)
        assert count == len(FIBRES)
        centres = np.array(ndimage.center_of_mass(red, labels, range(1, count + 1)))
        found.append(centres[np.argsort(centres[:, 1])])
    found, planted = np.reshape(found, (-1, 2)), course.reshape(-1, 2)
    laid = apply_matrix(fit_matrix(found, planted, "affine", np.eye(3)), found)
    return float(np.sqrt(np.mean(np.sum((laid - planted) ** 2, axis=1))))
