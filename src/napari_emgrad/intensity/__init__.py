"""Corrects grey values lazily, and holds the four gradient-domain filters.

A filter never stores its result. It finds a `Correction`: a gain for each slice, and a *field* to
add. That is applied to whichever box of whichever level is read. The field lies on a `Grid` of
*cells*, which are the pixels themselves for the four filters, and much wider for deflicker.
`Missing` tells which voxels hold no data, and so must stay as they are.

Start with `_correction`. The public functions are in `_filters`, and their work in `_filtering`.
For ``sigma="auto"``, `_noise` measures the noise and `_denoising` chooses the settings for it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
