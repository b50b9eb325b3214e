"""What `assemble` must not pass as fine, and what it must not do to good data."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg

from support.raw import acquire

pytestmark = pytest.mark.slow


def tissue(depth, side=300):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), 2)
    return np.repeat((128 + 30 * noise / noise.std()).clip(1, 255).astype("u1")[None], depth, 0)


def test_a_wrong_layout_is_flagged_although_all_sections_share_it(tmp_path):
    acquire(raw := tmp_path / "raw", tissue(1, 600), turn=0)
    for old, new in (("1_0", "x"), ("1_2", "1_0"), ("x", "1_2")):
        shutil.move(raw / f"s0_{old}.tif", raw / f"s0_{new}.tif")
    result = eg.assemble(raw, tmp_path / "a.tif")
    assert result.table["findings"].tolist() == ["unmatched overlaps"]
    assert "--snake" in result.summary
    assert "Kazhdan" not in result.report.read_text("utf-8")


def test_saved_choices_pass_on_neither_a_part_nor_a_step_that_was_left_out(tmp_path):
    tifffile.imwrite(stack := tmp_path / "stack.tif", tissue(6))
    trial = eg.assemble(stack, tmp_path / "trial.tif", sections=(0, 3), deflicker="none")
    assert trial.choices["align"] == "none"
    assert "only a part of the input" in trial.summary
    saved = json.loads((trial.folder / "choices.json").read_text())
    assert (saved["align"], saved["deflicker"], saved.get("sections")) == ("auto", "none", None)
    unchecked = eg.assemble(stack, tmp_path / "all.tif", align="none")
    assert "were not compared" in unchecked.summary.splitlines()[1]

    shutil.copy(stack, other := tmp_path / "other.tif")
    with pytest.raises(eg.EmgradError, match=r"is the report on all\.tif"):
        eg.assemble(other, tmp_path / "all.zarr")


def test_a_brain_that_grows_is_not_bent_to_one_size(shared, tmp_path):
    result = eg.assemble(shared / "data/histo-glt-mouse-s049-099", tmp_path / "a.tif", preview=True)
    assert result.choices["align"] == "rigid"


def test_thick_sections_are_moved_by_whole_pixels(shared, tmp_path):
    raw = np.asarray(eg.open_volume(shared / "data/em-vnc-stack1/raw"))[:8]
    aligned = np.asarray(eg.align_stack(raw, model="shift").volume)
    assert aligned.shape != raw.shape
    np.testing.assert_array_equal(aligned.sum(axis=(1, 2)), raw.sum(axis=(1, 2)))
