from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import napari_emgrad as eg
from napari_emgrad.formats import _slices, natural_key, numbering_notes

from support.stacks import noise, save_slices

STACK = noise((12, 21, 34))


def read(path, **options):
    return np.asarray(eg.open_volume(path, **options))


@pytest.mark.parametrize(
    "names",
    [
        "s{}.tif",
        "Größe [1] {:03}.TIFF",
        "{}.PNG",
        "run7_z{}_v2.png",
        [f"{'sS'[z % 2]}{z}.{['tif', 'TIF', 'tiff'][z % 3]}" for z in range(12)],
        [f"{letter}.png" for letter in "aBcDeFgHiJkL"],
        [f"s{z}{'_retake' * (z in (4, 9))}.{'png' if z == 7 else 'tif'}" for z in range(12)],
    ],
)
def test_natural_order_whatever_the_case_and_the_strays(tmp_path, names):
    save_slices(tmp_path, STACK, names)
    for stray in ("._s1.tif", "Thumbs.db", ".DS_Store", "notes.txt", "~$s1.tif", "s1.tif.json"):
        (tmp_path / stray).write_bytes(b"\0\5\x16\7")
    (tmp_path / "s99.tif").mkdir()
    np.testing.assert_array_equal(read(tmp_path), STACK)


@given(st.sets(st.integers(0, 300), min_size=2, max_size=12), st.sampled_from(["", "03"]))
def test_a_gap_is_noted_exactly_when_the_steps_differ(numbers, padding):
    named = [Path(f"a1_{number:{padding}}.tif") for number in sorted(numbers)]
    assert sorted(set(named), key=natural_key) == named
    assert bool(numbering_notes(named)) == (len(set(np.diff(sorted(numbers)))) > 1)


def test_a_gap_is_reported(tmp_path):
    save_slices(tmp_path, STACK[:4], ["1.png", "2.png", "4.png", "8.png"])
    with pytest.warns(eg.EmgradWarning, match="gap at 3, 5 to 7"):
        np.testing.assert_array_equal(read(tmp_path), STACK[:4])


def test_a_lone_other_picture_is_left_out_with_a_note(tmp_path):
    save_slices(tmp_path, STACK)
    save_slices(tmp_path, [noise((5, 5))], ["overview.png"])
    with pytest.warns(eg.EmgradWarning, match=r"overview\.png"):
        np.testing.assert_array_equal(read(tmp_path), STACK)


def test_two_series_are_ambiguous_and_a_pattern_or_list_chooses(tmp_path):
    folder = save_slices(tmp_path / "scan [2]", STACK, "raw_{}.tif")
    save_slices(folder, STACK[:5] // 2, "mask_{}.tif")
    with pytest.raises(eg.EmgradError, match=r"several series.*raw_\*\.tif\""):
        read(folder)
    np.testing.assert_array_equal(read(folder / "raw_*.tif"), STACK)
    np.testing.assert_array_equal(read(sorted(folder.glob("mask*"))), STACK[:5] // 2)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">u2", "i2", ">i2", "f2", "f4", ">f4", "f8"])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_tiff_types(tmp_path, dtype, compression):
    stack = noise((3, 21, 34), dtype)
    volume = eg.open_volume(save_slices(tmp_path, stack, compression=compression))
    assert volume.dtype == stack.dtype.newbyteorder("=")
    np.testing.assert_array_equal(volume, stack)


@pytest.mark.parametrize("shape", [(2, 21, 34), (2, 21, 34, 3), (2, 21, 34, 4)])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_png_types(tmp_path, shape, dtype):
    stack = noise(shape, dtype)
    for z, plane in enumerate(stack):
        (tmp_path / f"{z}.png").write_bytes(imagecodecs.png_encode(plane))
    np.testing.assert_array_equal(read(tmp_path), stack, strict=True)


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg_matches_pillow(tmp_path, mode, progressive):
    stack = noise((2, 24, 32) + (3,) * (mode == "RGB"))
    save_slices(tmp_path, stack, ["1.jpg", "2.JPEG"], progressive=progressive)
    expected = [np.asarray(Image.open(path)) for path in sorted(tmp_path.iterdir())]
    np.testing.assert_allclose(read(tmp_path), expected, atol=2)


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [(mode, "png") for mode in ("RGB", "RGBA", "LA", "P")]
    + [(mode, "tif") for mode in ("RGB", "RGBA", "LA")],
)
@pytest.mark.parametrize("all_of_them", [True, False])
def test_grey_saved_as_colour_is_grey(tmp_path, mode, suffix, all_of_them):
    for z, plane in enumerate(STACK):
        picture = Image.fromarray(plane).convert(mode if all_of_them or z % 2 else "L")
        picture.save(tmp_path / f"{z}.{suffix}")
    np.testing.assert_array_equal(read(tmp_path), STACK, strict=True)


def test_colour_is_never_dropped_silently(tmp_path):
    stack = np.stack([STACK] * 3, axis=-1)
    stack[3, 0, 0] = (1, 2, 3)
    save_slices(tmp_path, stack, "{}.png")
    with pytest.raises(eg.EmgradError, match=r"3\.png: is in colour.*keep-colour"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, keep_colour=True), stack)


def test_content_counts_not_the_suffix(tmp_path):
    save_slices(tmp_path, STACK[:2], "{}.png")
    tifffile.imwrite(tmp_path / "1.png", STACK[1])
    np.testing.assert_array_equal(read(tmp_path), STACK[:2])


def test_opening_reads_a_bounded_number_of_headers(tmp_path, monkeypatch):
    save_slices(tmp_path, noise((600, 4, 4)), "{}.png")
    opened, real = [], _slices.open_slice
    monkeypatch.setattr(_slices, "open_slice", lambda path, _: opened.append(path) or real(path))
    volume = eg.open_volume(tmp_path)
    assert len(opened) <= 265
    opened.clear()
    np.asarray(volume.levels[0][123])
    assert opened == [tmp_path / "123.png"]


def test_voxel_size_comes_from_the_first_slice_or_the_caller(tmp_path):
    save_slices(tmp_path, STACK, resolution=(2.5e6, 2e6), resolutionunit="CENTIMETER")
    with pytest.warns(eg.EmgradWarning, match="thickness"):
        assert eg.open_volume(tmp_path).voxel_size == (4, 5, 4)
    assert eg.open_volume(tmp_path, voxel_size=(30, 6, 6)).voxel_size == (30, 6, 6)


def test_a_print_resolution_is_no_voxel_size(tmp_path):
    save_slices(tmp_path, STACK, resolution=(72, 72), resolutionunit="INCH")
    assert eg.open_volume(tmp_path).voxel_size is None
