"""Stage positions inside OME-TIFF files, and Micro-Manager's names."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.volume import as_volume_data

from support.archives import save
from support.layouts import CELLS, HEIGHT, TRUTH, WIDTH, pixels, tiles
from support.stacks import noise

pytestmark = pytest.mark.filterwarnings("ignore:.*(slice thickness|estimated from the images)")
BOTH = slice(None)
MICROMETRES = {"µm": 1, "nm": 1e3, "mm": 1e-3, "m": 1e-6, None: 1}


def metadata(y, x, z=None, unit="µm", planes=1, axes="YX", pixel=0.5):
    """For a picture at this pixel, on a stage whose zero is far away."""
    place = {"X": 0.5 * x - 41234.5, "Y": 0.5 * y + 20111.25} | ({} if z is None else {"Z": z})
    plane = {}
    for axis, value in place.items():
        plane[f"Position{axis}"] = [value * MICROMETRES[unit]] * planes
        plane |= {f"Position{axis}Unit": [unit] * planes} if unit else {}
    sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel} if pixel else {}
    return {"axes": axes, "Plane": plane, **sizes}


def save_mosaic(folder, name="scan_{n}.ome.tif", sections=(0,), heights=False, **options):
    for z in sections:
        for n, (r, c, y, x) in enumerate(CELLS):
            path = folder / name.format(z=z, n=n, r=r, c=c, count=6 * z + n, deep=2 * n + z)
            save(path, pixels(z, y, x), metadata=metadata(y, x, z if heights else None, **options))


def described(images, uuid=""):
    """A header as Micro-Manager writes it, for (file, y, x) that have two depths and channels."""
    text = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {uuid}>'
    for file, y, x in images:
        text += '<Image><Pixels DimensionOrder="XYCZT" SizeC="2" SizeT="1" SizeZ="2" Type="uint8" '
        text += f'SizeX="{WIDTH}" SizeY="{HEIGHT}" PhysicalSizeX="2" PhysicalSizeZ="5">'
        text += '<Channel Name="DAPI"/><Channel Name="GFP"/>'
        for page, (z, c) in enumerate(np.ndindex(2, 2)):
            text += f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{page}" PlaneCount="1">'
            text += f'<UUID FileName="{file}">urn:uuid:{file}</UUID></TiffData>'
        text += f'<Plane PositionX="{2 * x}" PositionY="{2 * y}" PositionXUnit="um" '
        text += 'PositionYUnit="um"/></Pixels></Image>'
    return text + "</OME>"


def save_micro_manager(folder, header_in="all", stage=1):
    images = [(f"a_MMStack_1-Pos{c:03}_{r:03}.ome.tif", y, x) for r, c, y, x in CELLS]
    header = described([(file, stage * y, stage * x) for file, y, x in images])
    master = images[-1][0] if header_in == "one" else "a.companion.ome"
    if header_in == "companion":
        (folder / master).write_text(header)
    for file, y, x in images:
        pages = [plane for z in (0, 1) for plane in (pixels(z, y, x), 255 - pixels(z, y, x))]
        pointer = f'<OME><BinaryOnly MetadataFile="{master}"/></OME>'
        text = header if header_in == "all" or file == master else pointer
        save(folder / file, pages, photometric="minisblack", description=text, metadata=None)


def assert_opens_as(path, expected, **options):
    np.testing.assert_array_equal(eg.open_volume(path, **options), expected)


@pytest.mark.parametrize("unit", ["µm", "nm", "mm", "m"])
def test_positions_are_read_in_any_unit(tmp_path, unit):
    save_mosaic(tmp_path, unit=unit)
    assert eg.open_volume(tmp_path).voxel_size[1:] == (500, 500)
    assert_opens_as(tmp_path, TRUTH[:1])


def test_a_missing_unit_gets_a_note(tmp_path):
    save_mosaic(tmp_path, unit=None)
    with pytest.warns(eg.EmgradWarning, match="taken to be in micrometres"):
        assert_opens_as(tmp_path, TRUTH[:1])


@pytest.mark.parametrize("pixel", [None, 0.05, 5])
def test_the_user_can_mend_the_pixel_size(tmp_path, pixel):
    save_mosaic(tmp_path, pixel=pixel)
    assert_opens_as(tmp_path, TRUTH[:1], pixel_size=500)
    assert eg.open_volume(tmp_path, overlap=0).shape == (1, 2 * HEIGHT, 3 * WIDTH)


@pytest.mark.parametrize(
    "name", ["s{z}/{n}.ome.tif", "s{z}_t{n}.ome.tif", "t{n}_z{z}.ome.tif", "{count}.ome.tif"]
)
def test_sections_come_from_folders_names_or_the_order(tmp_path, name):
    save_mosaic(tmp_path, name, sections=(0, 1))
    assert_opens_as(tmp_path, TRUTH)


def test_sections_come_from_the_height_of_the_stage(tmp_path):
    save_mosaic(tmp_path, "{deep}.ome.tif", sections=(0, 1), heights=True)
    assert_opens_as(tmp_path, TRUTH)


def test_a_missing_tile_moves_no_other_to_its_section(tmp_path):
    save_mosaic(tmp_path, "s{z}_t{n}.ome.tif", sections=(0, 1))
    (tmp_path / "s0_t0.ome.tif").unlink()
    volume = eg.open_volume(tmp_path)
    assert not np.asarray(volume[0, :90, :120]).any()
    np.testing.assert_array_equal(volume[1], TRUTH[1])


def test_a_focus_that_follows_the_tissue_makes_no_sections(tmp_path):
    for n, (r, _, y, x) in enumerate(CELLS):
        save(tmp_path / f"{n}.ome.tif", pixels(0, y, x), metadata=metadata(y, x, z=r))
    assert_opens_as(tmp_path, TRUTH[:1])


def test_sections_that_lie_apart_are_stacked(tmp_path):
    for z in (0, 1):
        for n, (*_, y, x) in enumerate(CELLS):
            save(tmp_path / f"{z}/{n}.ome.tif", pixels(z, y, x), metadata=metadata(y, x + 9000 * z))
    with pytest.warns(eg.EmgradWarning, match="lie apart"):
        assert_opens_as(tmp_path, TRUTH)


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "CYX"])
def test_each_plane_of_a_file_is_a_section(tmp_path, axes):
    for n, (*_, y, x) in enumerate(CELLS):
        described = metadata(y, x, planes=2, axes=axes) | {"PhysicalSizeZ": 2}
        save(tmp_path / f"in/{n}.ome.tif", pixels(BOTH, y, x), metadata=described)
    eg.write_volume(eg.open_volume(tmp_path / "in"), tmp_path / "out/tiles.csv")
    assert eg.open_volume(tmp_path / "out").voxel_size == (2000, 500, 500)
    assert_opens_as(tmp_path / "out", TRUTH)


def test_one_file_may_hold_all_the_tiles(tmp_path):
    colour = np.stack([*TRUTH, TRUTH[0] // 2], axis=-1)
    with tifffile.TiffWriter(tmp_path / "all.ome.tif") as writer:
        for *_, y, x in CELLS:
            tile = colour[y : y + HEIGHT, x : x + WIDTH]
            writer.write(tile, compression="zlib", metadata=metadata(y, x, axes="YXS"))
    assert_opens_as(tmp_path, colour[None])
    assert_opens_as(tmp_path / "all.ome.tif", colour[None])
    assert eg.open_volume(tmp_path / "all.ome.tif/2").shape == (1, HEIGHT, WIDTH, 3)


def test_an_overview_and_a_broken_file_are_left_out(tmp_path):
    save_mosaic(tmp_path)
    save(tmp_path / "overview.ome.tif", noise((50, 50)), metadata=metadata(0, 0, pixel=4))
    (tmp_path / "scan_9.ome.tif").write_bytes(b"II*\0")
    with pytest.warns(eg.EmgradWarning, match="2 file.* overview.ome.tif, scan_9.ome.tif"):
        assert_opens_as(tmp_path, TRUTH[:1])


def test_new_tiles_are_taken_up(tmp_path):
    save_mosaic(tmp_path, "s{z}_t{n}.ome.tif")
    volume = eg.open_volume(tmp_path)
    save_mosaic(tmp_path, "s{z}_t{n}.ome.tif", sections=(1,))
    assert volume.refresh()
    np.testing.assert_array_equal(volume, TRUTH)


@pytest.mark.parametrize("depth", [2, 6, 40])
@pytest.mark.parametrize(
    "place",
    [
        lambda z, depth: None,
        lambda z, depth: (0, 0),
        lambda z, depth: np.random.default_rng(z).uniform(-2, 2, 2),
        lambda z, depth: (z, 2 * z),
        lambda z, depth: (0, 15 * (2 * z > depth)),
        lambda z, depth: (0, 100 * z),
    ],
    ids=["absent", "same", "jitter", "drift", "recentred", "on a slide"],
)
@pytest.mark.filterwarnings("ignore:.*puts it elsewhere")
def test_the_slices_of_a_stack_stay_a_stack(tmp_path, place, depth):
    stack = noise((depth, 20, 20))
    for z, picture in enumerate(stack):
        at = place(z, depth)
        described = {"axes": "YX"} if at is None else metadata(*at, z=z)
        save(tmp_path / f"slice_{z}.ome.tif", picture, metadata=described)
    assert as_volume_data(eg.open_volume(tmp_path)).format == "TIFF slices"
    assert_opens_as(tmp_path, stack)


@pytest.mark.filterwarnings("ignore:.*puts it elsewhere")
def test_a_pattern_opens_tiles_as_slices(tmp_path):
    save_mosaic(tmp_path)
    assert eg.open_volume(tmp_path / "*.tif").shape == (6, HEIGHT, WIDTH)


@pytest.mark.parametrize("header_in", ["all", "one", "companion"])
def test_one_header_may_describe_all_files(tmp_path, header_in):
    save_micro_manager(tmp_path, header_in)
    volume = eg.open_volume(tmp_path)
    assert volume.channel_names == ("DAPI", "GFP")
    assert as_volume_data(volume).format == "OME-TIFF tiles"
    assert volume.voxel_size == (5000, 2000, 2000)
    np.testing.assert_array_equal(volume, np.stack([TRUTH, 255 - TRUTH], axis=-1))
    assert_opens_as(tmp_path, 255 - TRUTH, channel="GFP")
    with pytest.raises(eg.EmgradError, match=r"no channel Cy5. Choose from DAPI, GFP"):
        eg.open_volume(tmp_path, channel="Cy5")


def test_micro_managers_names_serve_if_its_stage_says_nothing(tmp_path):
    save_micro_manager(tmp_path, stage=0)
    assert_opens_as(tmp_path, 255 - TRUTH, channel="GFP")


@pytest.mark.parametrize(
    "name",
    [
        "s{z}/a_MMStack_Pos_{c:03}_{r:03}.tif",
        "a_MMStack_{z}-Pos{c:03}_{r:03}.ome.tif",
        "a_MMStack_Pos-{z}-{c:03}_{r:03}.tif",
        "grid{z}-Pos-{r:03}_{c:03}.tif",
        "1-Pos_{c:03}_{r:03}/img_000000000_Default_{z:03}.tif",
        "Pos-1-{c:03}_{r:03}/img_channel000_position{n:03}_time000000000_z{z:03}.tif",
    ],
)
def test_micro_managers_names_need_no_pattern(tmp_path, name):
    list(tiles(tmp_path, name))
    assert_opens_as(tmp_path, TRUTH)


def test_one_position_is_a_stack(tmp_path):
    for z in range(2):
        save(tmp_path / f"Pos_000_001/img_000000000_Default_{z:03}.tif", TRUTH[z])
    assert as_volume_data(eg.open_volume(tmp_path / "Pos_000_001")).format == "TIFF slices"


@settings(max_examples=30)
@given(st.data(), st.sampled_from(["", "0", "-1", "1e999", "1e300", "nan", "x", "9" * 30, "../"]))
@pytest.mark.filterwarnings("ignore::napari_emgrad.EmgradWarning")
def test_a_damaged_header_opens_or_gets_our_error(tmp_path_factory, data, junk):
    folder = tmp_path_factory.mktemp("ome")
    parts = described([("a.tif", 0, 0), ("b.tif", 0, 120)]).split('"')
    parts[data.draw(st.sampled_from(range(1, len(parts), 2)))] = junk
    for name in ("a.tif", "b.tif"):
        options = {"photometric": "minisblack", "description": '"'.join(parts), "metadata": None}
        save(folder / name, np.ones((4, HEIGHT, WIDTH), "u1"), **options)
    try:
        volume = eg.open_volume(folder)
    except eg.EmgradError:
        return
    assert volume.shape[0] <= 4
