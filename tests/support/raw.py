"""Cuts a stack into the tiles that a microscope might have delivered, and scores the way back."""

import numpy as np
import tifffile
from scipy import ndimage


def acquire(folder, stack, *, grid=3, overlap=0.14, turn=180, shading=0.25, seed=0):
    """Turn each section, and cut it into tiles that are misplaced, shaded and unequally bright.

    Returns the angle of each section. A tile shows the stack mirrored where it reaches beyond it.
    """
    folder.mkdir()
    random = np.random.default_rng(seed)
    size = min(stack.shape[1:])
    side = int(size / (grid - (grid - 1) * overlap))
    step = round(side * (1 - overlap))
    pixels = np.indices((side, side)).reshape(2, -1)
    light = 1 - shading * np.square(2 * pixels / side - 1).mean(axis=0)
    rows = ["path,section,y,x"]
    angles = np.radians(random.uniform(-turn, turn, len(stack)))
    for z, (section, angle) in enumerate(zip(stack, angles, strict=True)):
        smooth = ndimage.spline_filter(section.astype(float), mode="mirror")
        turning = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        middle = np.divide(section.shape, 2) + random.normal(0, size / 50 if turn else 0, 2)
        for row, column in np.ndindex(grid, grid):
            listed = np.array([row, column]) * step
            corner = listed + random.normal(0, side / 100, 2)
            places = turning @ (pixels + corner[:, None] - size / 2) + middle[:, None]
            tile = ndimage.map_coordinates(smooth, places, mode="mirror", prefilter=False)
            tile *= light * random.normal(1, shading / 8)
            name = f"s{z}_{row}_{column}.tif"
            tifffile.imwrite(
                folder / name, tile.round().clip(1, 255).astype("u1").reshape(side, side)
            )
            rows.append(f"{name},{z},{listed[0]},{listed[1]}")
    (folder / "tiles.csv").write_text("\n".join(rows) + "\n")
    return angles


def middle_of(volume, side):
    rows, columns = (slice((size - side) // 2, (size + side) // 2) for size in volume.shape[1:3])
    return np.asarray(volume[:, rows, columns]).astype(float)


def likeness(stack):
    """The mean correlation of the detail of neighbouring sections, as they lie."""
    detail = ndimage.gaussian_filter(stack, (0, 1, 1)) - ndimage.gaussian_filter(stack, (0, 8, 8))
    detail = detail.reshape(len(stack), -1)
    detail /= np.linalg.norm(detail, axis=1, keepdims=True)
    return float((detail[1:] * detail[:-1]).sum(axis=1).mean())


def flicker(stack):
    """The RMS step in the mean from one section to the next."""
    return float(np.diff(stack.mean(axis=(1, 2))).std())
