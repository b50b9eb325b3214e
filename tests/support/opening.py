"""Opens a file for a test, and keeps its notes instead of raising them."""

import warnings

import numpy as np

import napari_emgrad as eg
from napari_emgrad.formats._header import THICKNESS_NOTE
from napari_emgrad.volume import as_volume_data


def opens_as(path, expected, note=None, within=0):
    """Check the pixels, whole and in a window, and that the only note is like `note`."""
    with warnings.catch_warnings(action="ignore", category=eg.EmgradWarning):
        data = as_volume_data(eg.open_volume(path))
    notes = [text for text in data.notes if text != THICKNESS_NOTE]
    assert len(notes) == bool(note), notes
    assert not note or note in notes[0]
    assert (data.source.shape, data.source.dtype) == (expected.shape, expected.dtype)
    whole = tuple(slice(0, size) for size in expected.shape[:3])
    window = tuple(slice(size // 3, size - size // 5) for size in expected.shape[:3])
    for box in (whole, window):
        np.testing.assert_allclose(data.source.read(box), expected[box].astype(float), atol=within)
    return data
