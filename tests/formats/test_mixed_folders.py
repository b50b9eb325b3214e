"""Folders of stacks, of MRC files, of channels, of pyramids and of slices that differ in size."""

import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.cli import main

from support.stacks import flickering, noise, save_slices

STACK = noise((5, 40, 56)) | 1
SIDES = st.integers(2, 7)


def save_stack(path, stack):
    tifffile.imwrite(path, stack, photometric="minisblack")


@pytest.mark.filterwarnings("ignore:.*(differ in size|joined along z)")
@given(
    st.lists(st.tuples(st.integers(1, 4), SIDES, SIDES), min_size=2, max_size=5), st.integers(0, 9)
)
def test_files_of_any_sizes_are_joined_and_padded(tmp_path_factory, shapes, corner):
    folder = tmp_path_factory.mktemp("parts")
    expected = np.zeros((0, *np.max(shapes, axis=0)[1:]), "u1")
    for index, shape in enumerate(shapes):
        save_stack(folder / f"part{index + 8}.tif", part := noise(shape, seed=index))
        padding = [(0, 0), *((0, more) for more in np.subtract(expected.shape, shape)[1:])]
        expected = np.concatenate([expected, np.pad(part, padding)])
    volume = eg.open_volume(folder)
    np.testing.assert_array_equal(volume, expected)
    np.testing.assert_array_equal(volume[1:, corner:, corner:], expected[1:, corner:, corner:])


def test_stacks_that_are_no_series_are_not_joined(tmp_path):
    save_stack(tmp_path / "raw.tif", STACK)
    save_stack(tmp_path / "mask.tif", STACK)
    with pytest.raises(eg.EmgradError, match="not numbered as one series"):
        eg.open_volume(tmp_path)


def test_padding_is_missing_data(tmp_path):
    stack = flickering((6, 600, 530)) | 1
    save_slices(tmp_path, stack)
    tifffile.imwrite(tmp_path / "s2.tif", stack[2, :301, :400])
    with pytest.warns(eg.EmgradWarning, match="padded to 600 x 530"):
        volume = eg.open_volume(tmp_path)
    padding = np.zeros(stack.shape, bool)
    padding[2, 301:] = padding[2, :, 400:] = True
    clean = eg.deflicker(volume)
    np.testing.assert_array_equal(clean.missing, padding)
    np.testing.assert_array_equal(clean, eg.deflicker(stack * ~padding, nodata=padding))
    assert not np.asarray(clean.levels[1][2, 151:]).any()


@pytest.mark.parametrize("odd", [noise((4, 5)), noise((2, 4, 4))])
def test_an_odd_file_that_the_sample_missed_names_the_remedy(tmp_path, odd, capsys):
    folder = save_slices(tmp_path / "in", noise((700, 4, 4)))
    save_stack(folder / "s1.tif", odd)
    command = ["convert", str(folder), str(tmp_path / "out.tif")]
    assert main(command) == 1
    assert "--check-all" in capsys.readouterr().err
    assert main([*command, "--check-all"]) == 0
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out.tif")[1], odd.reshape(-1, *odd.shape[-2:])[0]
    )


def test_mrc_files_make_a_stack_even_beside_one_picture(tmp_path):
    for z, plane in enumerate(STACK.astype("i2")):
        mrcfile.write(tmp_path / f"s{z}.mrc", plane, voxel_size=40)
    tifffile.imwrite(tmp_path / "overview.tif", STACK[0])
    with pytest.warns(eg.EmgradWarning, match="Left out.*overview"):
        volume = eg.open_volume(tmp_path, voxel_size=(30, 4, 4))
    np.testing.assert_array_equal(volume, STACK)
    turned = eg.open_volume(tmp_path / "s*.mrc", voxel_size=(30, 4, 4), imod_rows=True)
    np.testing.assert_array_equal(turned, STACK[:, ::-1])


def test_files_with_channels_make_a_stack_with_channels(tmp_path):
    for z, plane in enumerate(STACK):
        metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
        tifffile.imwrite(tmp_path / f"s{z}.ome.tif", [plane, plane // 2], metadata=metadata)
    volume = eg.open_volume(tmp_path)
    assert volume.channel_names == ("DAPI", "GFP")
    np.testing.assert_array_equal(volume, np.stack([STACK, STACK // 2], axis=-1))


def test_the_stored_levels_of_each_file_are_used(tmp_path):
    for z, side in enumerate((2050, 1200)):
        with tifffile.TiffWriter(tmp_path / f"s{z}.tif") as tiff:
            tiff.write(
                np.full((side, side), 10, "u1"), subifds=1, tile=(256, 256), compression="zlib"
            )
            tiff.write(np.full((side // 4, side // 4), 40 + z, "u1"), subfiletype=1)
    with pytest.warns(eg.EmgradWarning, match="padded"):
        levels = eg.open_volume(tmp_path).levels
    assert levels[1].shape == (2, 513, 513)
    assert np.asarray(levels[1][:, 299:301, 0]).tolist() == [[40, 40], [41, 0]]


def test_a_list_is_sorted_with_a_note_unless_its_order_is_to_be_kept(tmp_path):
    save_slices(tmp_path, STACK)
    order = [3, 0, 4, 1, 2]
    files = [tmp_path / f"s{z}.tif" for z in order]
    with pytest.warns(eg.EmgradWarning, match="sorted by name"):
        np.testing.assert_array_equal(eg.open_volume(files), STACK)
    np.testing.assert_array_equal(eg.open_volume(files, keep_order=True), STACK[order])


def test_a_slice_of_another_magnification_is_named(tmp_path):
    save_slices(tmp_path, STACK, resolution=(2e6, 2e6), resolutionunit="CENTIMETER")
    tifffile.imwrite(tmp_path / "s4.tif", STACK[4], resolution=(1e6, 1e6), resolutionunit=3)
    with pytest.warns(eg.EmgradWarning, match=r"s4\.tif has pixels of 10 x 10 nm"):
        eg.open_volume(tmp_path, voxel_size=(30, 5, 5))


@pytest.mark.filterwarnings("ignore:.*data bar")
def test_slices_lose_their_data_bar_and_tiles_keep_it(tmp_path):
    text = "[Image]\r\nResolutionX=56\r\nResolutionY=32\r\n[PrivateFei]\r\nDatabarHeight=8\r\n"
    save_slices(tmp_path, STACK, metadata=None, extratags=[(34682, "s", 0, text)])
    np.testing.assert_array_equal(eg.open_volume(tmp_path), STACK[:, :32])
    (tmp_path / "tiles.csv").write_text("path,section,y,x\ns0.tif,0,0,0\n")
    np.testing.assert_array_equal(eg.open_volume(tmp_path), STACK[:1])
    np.testing.assert_array_equal(eg.open_volume(tmp_path, trim=(0, 8, 0, 0)), STACK[:1, :32])


def test_channels_are_joined_by_their_names(tmp_path):
    for z, order in enumerate([slice(None), slice(None, None, -1)]):
        metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"][order]}}
        tifffile.imwrite(tmp_path / f"s{z}.ome.tif", STACK[:2][order], metadata=metadata)
    np.testing.assert_array_equal(eg.open_volume(tmp_path, channel="GFP"), STACK[[1, 1]])


def test_a_slice_that_its_header_puts_elsewhere_is_named(tmp_path):
    for z, plane in enumerate(STACK.astype("i2")):
        with mrcfile.new(tmp_path / f"s{z}.mrc", plane) as file:
            file.voxel_size = 40
            file.header.origin.x = 800 * z
    with pytest.warns(eg.EmgradWarning, match=r"s1\.mrc puts it elsewhere"):
        eg.open_volume(tmp_path, voxel_size=(30, 4, 4))
