"""Measures the flicker between slices, and removes it.

The method is that of Kazhdan et al., arXiv:1310.0041, which the comments call "the paper". Its
*diffusion* smooths the stack along z, and its *screening* gives each slice its fine detail back.
The change that these make is smooth within a slice, so it can be found on a coarse grid of cells.

There are four steps, and each returns a frozen record::

    measured = measure(data, grid, nodata, job)  # the one pass over the pixels
    filled = fill_gaps(measured, job)            # from here on, only the cells
    solved = solve(filled, options, job)         # by the fast, exact or multigrid method
    result = apply_correction(data, solved)      # lazy

`fill_gaps` and `solve` reuse the arrays of the record that they are given, which is then spent.

With ``alpha="auto"``, the third step estimates what is flicker instead: see `_automatic`, which
uses `_window`, `_separate`, `_spectra`, `_jumps` and `_shifts`.

Start with `deflicker_data` in `_deflicker`. The widget's `Tuner` runs the same steps.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
