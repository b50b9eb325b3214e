"""The elastic model, on a specimen whose course is planted."""

import numpy as np
import pytest
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.simulate import Slides

from support.curved import curve_error, save_curved
from support.slides import CLEAN, seeds_of


@pytest.mark.slow
def test_the_pins_keep_a_curve_that_tissue_alone_straightens(tmp_path):
    scans, seeds, course = save_curved(tmp_path / "scans", 12)
    out = tmp_path / "out"
    eg.align_sections(scans, out, seeds=seeds)
    rigid = curve_error(eg.open_volume(out), course)
    assert eg.align_sections(scans, out, model="elastic").flagged == {}
    volume = eg.open_volume(out)
    eg.align_stack(scans, tmp_path / "tissue", model="elastic")
    assert curve_error(volume, course) < 0.65 * rigid
    assert curve_error(eg.open_volume(tmp_path / "tissue"), course) > 1.3 * rigid

    for _, _, *place in seeds:  # Every section has its hole just where the seed section has.
        y, x = np.subtract(place, volume.origin[1:]).astype(int)
        holes = np.asarray(volume)[:, y - 9 : y + 10, x - 9 : x + 10, 1] > 195
        assert np.ptp([ndimage.center_of_mass(hole) for hole in holes], axis=0).max() < 0.8

    written = (out / "tiles.csv").stat().st_mtime_ns
    eg.align_sections(scans, out)
    assert (out / "tiles.csv").stat().st_mtime_ns == written
    eg.align_sections(scans, out, model="rigid")
    assert curve_error(eg.open_volume(out), course) == rigid
    assert not list(out.rglob("lens-*"))


@pytest.mark.slow
def test_pieces_are_bent_one_by_one_past_a_blank_scan(tmp_path):
    slides = Slides(5, pieces=True, flips=0, turn=30, **CLEAN).save(scans := tmp_path / "scans")
    (scans / slides[1].name).write_bytes(b"")
    with pytest.warns(eg.EmgradWarning):
        result = eg.align_sections(scans, tmp_path / "out", seeds=seeds_of(slides), model="elastic")
    assert result.path.read_text().count("lens-") == 12
    voxels = np.asarray(eg.open_volume(result.path)).astype(int)[[0, 2, 3, 4]]
    stained = voxels[..., 2] - voxels[..., 1] > 12
    assert (stained & stained[1]).sum(axis=(1, 2)).min() > 0.88 * stained[1].sum()
