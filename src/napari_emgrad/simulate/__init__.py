"""Makes synthetic data with a known answer, for the samples, the tests and the benchmarks.

- `_neuropil` draws a flickering EM stack on demand.
- `_loose` turns and bends its sections, as cutting does.
- `_microscope` images any scene tile by tile, at the positions that `_stage` chooses. Start here.
- `_slides` makes scans of sections with pin holes.
- `_segmentation` makes pairs of a true and a faulty segmentation.

Everything depends only on its seed, so the order in which random numbers are drawn matters.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
