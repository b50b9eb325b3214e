"""Axes, boxes and transforms. The conventions below hold throughout the project.

Axis order
    A volume is indexed ``(z, y, x)``, and then by colour if it has any. z counts sections, y runs
    down and x runs to the right. Every shape, size, shift and point has the same order, so a point
    within a section is ``(y, x)``, and an array of points has these two along its last axis.
    Readers convert the x-first numbers of other programs as they read them.

Units
    Positions are in pixels of the full resolution, unless they are said to be a level's. Whole
    numbers are the centres of pixels, so a picture of n pixels reaches from -0.5 to n - 0.5.
    Physical lengths, such as a voxel size, are in nanometres.

Direction of transforms
    A transform maps forwards: from the pixels of a tile or scan to the frame that all of them
    share. Drawing inverts it. A matrix is 2 x 3, or 3 x 3 with a last row of ``(0, 0, 1)``, and
    multiplies the column ``(y, x, 1)``. A point of a tile goes through up to two steps::

        tile -> distortion (of the camera) -> matrix (of the tile) -> frame

    The one exception is the `Warp` that aligns a section. It is only ever drawn, so it maps
    backwards: from the aligned volume to the pixels of the volume that it was found for.

`_boxes` has the arithmetic of boxes of voxels, and `_matrices` that of matrices. `_transforms`
defines `Transform`, and `_imported` and `_spline` implement those of other programs. `_distortion`
prepares any transform that is not affine for drawing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
