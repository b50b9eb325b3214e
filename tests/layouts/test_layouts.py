import functools
import http.server
import threading

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from npe2 import PluginManager

import napari_emgrad as eg
from napari_emgrad.cli import main

from support import layouts
from support.archives import add, placed, record_reads, save
from support.layouts import TRUTH, VOXEL_SIZES, tiles, write
from support.stacks import contents, flickering, noise, save_slices

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(slice thickness|estimated from the images|reference montage)"
)


@pytest.mark.slow
@pytest.mark.parametrize("layout", VOXEL_SIZES, ids=lambda layout: layout.__name__)
def test_each_layout_gives_the_mosaic_and_converts_to_our_own(tmp_path, layout):
    (folder := tmp_path / "in").mkdir()
    metadata, before = layout(folder), contents(folder)
    assert main(["convert", str(folder), str(tmp_path / "out/tiles.csv")]) == 0
    for path in filter(None, (folder, metadata, tmp_path / "out")):
        volume = eg.open_volume(path)
        assert volume.voxel_size == VOXEL_SIZES[layout]
        np.testing.assert_array_equal(volume, TRUTH)
    assert contents(folder) == before


@pytest.mark.parametrize("layout", VOXEL_SIZES, ids=lambda layout: layout.__name__)
def test_each_layout_takes_the_users_overlap_pixel_size_and_directions(tmp_path, layout):
    layout(tmp_path)
    volume = eg.open_volume(tmp_path, overlap=0, flip="x", pixel_size=9)
    rows = [[layouts.pixels(slice(None), y, x) for x in (240, 120, 0)] for y in (0, 90)]
    assert volume.voxel_size[1:] == (9, 9)
    np.testing.assert_array_equal(volume, np.block(rows))


@pytest.mark.parametrize(
    "layout", [layouts.fiji_3d, layouts.idoc, layouts.maps, layouts.render_list]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_may_have_been_saved_by_an_editor(tmp_path, layout, encoding):
    path = layout(tmp_path)
    path.write_text("\n" * (path.suffix != ".xml") + path.read_text(), encoding)
    np.testing.assert_array_equal(eg.open_volume(tmp_path), TRUTH)


@pytest.fixture(scope="module")
def metadata_files(tmp_path_factory):
    found = []
    for layout in VOXEL_SIZES:
        layout(folder := tmp_path_factory.mktemp("layout"))
        endings = (".txt", ".json", ".idoc", ".mdoc", ".ve-mif", ".xml", ".zattrs")
        found += [(folder, p) for p in sorted(folder.rglob("*")) if p.name.endswith(endings)][-2:]
    return found


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.randoms(use_true_random=False),
    st.sampled_from(["", "0", "-", "1e999", "null", "[]", "\0", '"', "9" * 30]),
)
@pytest.mark.filterwarnings("ignore::napari_emgrad.EmgradWarning")
def test_damaged_metadata_opens_or_gets_our_error(metadata_files, random, junk):
    folder, path = random.choice(metadata_files)
    data = path.read_bytes()
    at = random.randrange(len(data) + 1)
    path.write_bytes(data[:at] + junk.encode() + data[at + random.choice([1, 3, 10**6]) :])
    try:
        volume = eg.open_volume(folder)
        assert np.asarray(volume[0, :50, :50]).ndim == 2
    except eg.EmgradError as error:
        message = str(error)
    else:
        message = str(folder)
    finally:
        path.write_bytes(data)
    assert str(folder) in message


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("s{z}/A_{c}_{r}.png", {"pattern": "s{section}/a_{col}_{row}.*"}),
        ("{z}/{r}{c}.tif", {"pattern": "*/{column:01d}{row:01d}.tif", "swap_axes": True}),
        ("z{z}_00{n}.tif", {"pattern": "z{z}_{index}.tif", "columns": 3, "overlap": None}),
        ("col{c}_row{r}_cam{z}.tif", {}),
    ],
)
def test_a_users_own_names(tmp_path, names, options):
    list(tiles(tmp_path, names))
    np.testing.assert_array_equal(eg.open_volume(tmp_path, **options), TRUTH)


def test_snake_numbering_and_axes_that_run_backwards(tmp_path):
    for number, (y, x) in enumerate([(90, 0), (90, 120), (90, 240), (0, 240), (0, 120), (0, 0)], 1):
        save(tmp_path / f"{number}.tif", layouts.pixels(0, y, x))
    for flip in (None, "y"):
        volume = eg.open_volume(tmp_path, pattern="{index}.tif", columns=3, snake=True, flip=flip)
        np.testing.assert_array_equal(volume, TRUTH[:1])


def test_swapped_axes_of_a_list_of_positions(tmp_path):
    add(tmp_path, "a.tif", 0, placed(0, 0), np.full((4, 4), 1, "u1"))
    add(tmp_path, "b.tif", 0, placed(4, 0), np.full((4, 4), 2, "u1"))
    assert np.asarray(eg.open_volume(tmp_path, swap_axes=True))[0, 0].tolist() == [1] * 4 + [2] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "overlap cannot be told.*--overlap"),
        ({"overlap": 10}, "overlap must be a share"),
        ({"pattern": "{name}.tif"}, "{name} is unknown"),
        ({"pattern": "r{row}*"}, "needs {row} and {column}"),
        ({"pattern": "x{index}.tif"}, "no file named like"),
        ({"pattern": "r0_c{index}.tif"}, "--columns"),
        ({"pattern": "r*_c{index}.tif", "columns": 2}, "same place"),
        ({"flip": "z"}, "Unknown flip"),
        ({"root": "nowhere"}, "not a folder"),
    ],
)
def test_what_cannot_be_placed_says_what_to_give(tmp_path, options, message):
    for r, c in np.ndindex(2, 2):
        save(tmp_path / f"r{r}_c{c}.tif", noise((100, 100), seed=2 * r + c))
    with pytest.raises(eg.EmgradError, match=message):
        eg.open_volume(tmp_path, **options)


@pytest.mark.parametrize("separator", [";", ",", " "])
def test_lists_that_went_through_a_spreadsheet(tmp_path, separator):
    for layout, name in ((layouts.import_list, "*.txt"), (layouts.multisem, "*/full*.txt")):
        layout(folder := tmp_path / layout.__name__)
        (path,) = folder.glob(name)
        rows = (line.split("\t") for line in path.read_text().splitlines() if line[0] != "#")
        lines = (separator.join(f'"{cell}"' for cell in row) for row in rows)
        path.write_text("Mouse 7, day 2\n\n" + "\n".join(lines))
        np.testing.assert_array_equal(eg.open_volume(folder), TRUTH)


def test_unrelated_volumes_are_no_mosaic(tmp_path):
    for name in ("a/1.zarr", "b/2.zarr"):
        eg.write_volume(noise((2, 9, 9)), tmp_path / name)
    with pytest.raises(eg.EmgradError, match="not the tiles of a mosaic"):
        eg.open_volume(tmp_path)


def test_a_stack_stays_a_stack(tmp_path):
    stack = flickering((3, 20, 20))
    save_slices(tmp_path, stack, "Tile_r1-c1_sec{}.tif")
    write(tmp_path / "notes.txt", "dim light\n")
    write(tmp_path / "settings.json", "{}")
    np.testing.assert_array_equal(eg.open_volume(tmp_path), stack)
    with pytest.raises(eg.EmgradError, match="overlap does not apply"):
        eg.open_volume(tmp_path, overlap=0)
    with pytest.raises(eg.EmgradError, match="only an unchanged tile archive"):
        eg.write_volume(stack, tmp_path / "out.csv")


def test_tiles_that_have_moved_are_found_under_the_root(tmp_path):
    (folder := tmp_path / "a/b/c").mkdir(parents=True)
    path = layouts.import_list(folder)
    (folder / "raw").rename(tmp_path / "raw")
    with pytest.raises(eg.EmgradError, match="--root"):
        eg.open_volume(path)
    np.testing.assert_array_equal(eg.open_volume(path, root=tmp_path), TRUTH)


def test_one_file_never_stands_in_for_two(tmp_path):
    save(tmp_path / "t.tif", noise((9, 9)) | 1)
    path = write(tmp_path / "list.txt", "/old/s1/t.tif 0 0 1\n/old/s2/t.tif 0 0 2\n")
    with pytest.warns(eg.EmgradWarning, match="s2"):
        assert np.asarray(eg.open_volume(path)).any(axis=(1, 2)).tolist() == [True, False]


def test_a_url_is_fetched_only_on_request(tmp_path):
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    save(tmp_path / "served/a b.png", picture := noise((600, 600)))
    handler = functools.partial(Handler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a b.png"
        path = write(tmp_path / "x/y/z/a.txt", f"dim = 2\n{url}; ; (0, 0)\n")
        with pytest.raises(eg.EmgradError, match="--fetch"):
            eg.open_volume(path)
        assert not asked
        volume = eg.open_volume(path, fetch=True)
        eg.write_volume(volume, tmp_path / "tiles.csv")
        for fetched in (volume, eg.open_volume(tmp_path, fetch=True)):
            np.testing.assert_array_equal(fetched[0], picture)
        server.shutdown()
    assert asked == ["/a%20b.png"]


def test_metadata_is_never_evaluated_nor_expanded(tmp_path):
    path = layouts.sbemimage(tmp_path)
    code = f"[open({str(tmp_path / 'ran')!r}, 'w')]"
    write(path.with_name("metadata_2020-06-01.txt"), f"SESSION: {{'pixel_sizes': {code}}}\n")
    with pytest.raises(eg.EmgradError, match="gives no pixel size"):
        eg.open_volume(tmp_path)
    assert not (tmp_path / "ran").exists()
    text = layouts.trakem2_text("&a;").replace("<!ELEMENT", '<!ENTITY a "aaaa">\n<!ELEMENT')
    with pytest.raises(eg.EmgradError, match="XML entity a"):
        eg.open_volume(write(tmp_path / "p.xml", text))
    with pytest.raises(eg.EmgradError, match="nested too deeply"):
        eg.open_volume(write(tmp_path / "a.json", '{"tileSpecs":' + "[" * 100_000))


def test_sbemimage_is_followed_across_runs_and_grids(tmp_path):
    path = layouts.sbemimage(tmp_path)
    volume = eg.open_volume(tmp_path)
    assert volume.origin == (7, 0, -180)
    save(tmp_path / "tiles/g0000/t0000/new.tif", layouts.pixels(0, 0, 0))
    with path.open("a") as file:
        file.write("tiles\\g0000\\t0000\\new.tif;-720;0;60;")
        file.flush()
        assert not volume.refresh()
        file.write("9\n")
    assert volume.refresh()
    np.testing.assert_array_equal(volume[2, :120, :150], TRUTH[0, :120, :150])
    # A grid of one tile, turned by 90 degrees, whose centre is that of the first grid's first.
    save(tmp_path / "tiles/g0001/t0000/turned.tif", np.rot90(TRUTH[1, :150, :120]))
    row = f"tiles/g0001/t0000/turned.tif;{-720 + 4 * 120};{4 * 45};90;10\n"
    layouts.sbemimage_run(
        tmp_path, "2020-06-02", [row], pixel_sizes=[4, 4], rotation_angles=[0, 90]
    )
    assert volume.refresh()
    assert volume.origin == (7, -15, -180)
    np.testing.assert_array_equal(volume[3, :150, 16:136], TRUTH[1, :150, :120])


@pytest.mark.parametrize("layout", [layouts.atlas_names_only, layouts.atlas, layouts.ome_zarr])
def test_other_layouts_are_followed_too(tmp_path, layout):
    (folder := tmp_path / "in").mkdir()
    layout(folder)
    later = [
        p for p in folder.iterdir() if p.name.startswith(("S_002", "S1")) or "sec001" in p.name
    ]
    for path in later:
        path.rename(tmp_path / path.name)
    volume = eg.open_volume(folder)
    assert (volume.refresh(), volume.shape[0]) == (False, 1)
    for path in later:
        (tmp_path / path.name).rename(path)
    assert volume.refresh()
    np.testing.assert_array_equal(volume, TRUTH)


def test_the_vendors_solved_positions_go_first(tmp_path):
    (maps := tmp_path / "maps").mkdir()
    layouts.maps(maps)
    entries = "".join(
        f"<T><ImageFileName>Tile_00{r + 1}-00{c + 1}-000000_0-000.tif</ImageFileName><Info>"
        f"<CalculatedPosition><_x>{2 * x}</_x><_y>{y}</_y></CalculatedPosition></Info></T>"
        for r, c, y, x in layouts.CELLS
    )
    write(maps / "LayersData/Layer/Set (1)/StitchingData.xml", f"<S>{entries}</S>")
    assert eg.open_volume(maps / "LayersData/Layer/Set (1)").shape == (1, 210, 630)
    layouts.atlas(tmp_path / "atlas", degrees=0)
    entries = "".join(
        f"<Tile><Name>Tile_r{r + 1}-c{c + 1}_S_001_99</Name><ParentTransform><M41>{0.008 * x}</M41>"
        f"<M42>{-0.004 * y}</M42></ParentTransform></Tile>"
        for r, c, y, x in layouts.CELLS
    )
    path = write(tmp_path / "atlas/S_001_99/MosaicInfo_S_001_99.ve-updates", f"<U>{entries}</U>")
    assert eg.open_volume(path.with_suffix(".ve-mif")).shape == (1, 210, 630)


def test_a_supermontage_is_one_section(tmp_path):
    text = "ImageSize = 150 120\n"
    for p, _, r, c, y, x in tiles(tmp_path, "{n}.tif", [0]):
        text += f"[Image = {p}]\nPieceCoordinates = 0 {-y} {c}\nSuperMontCoords = {x - r} {-y}\n"
        text += f"NavigatorLabel = 6-{c}-1\nAlignedPieceCoords = {r} {-y} {c}\n"
    np.testing.assert_array_equal(eg.open_volume(write(tmp_path / "s.idoc", text)), TRUTH[:1])


def test_levels_that_come_with_a_tile_are_used(tmp_path, monkeypatch, cache):
    for c in (0, 1):
        full, coarse = np.full((601, 600), 9, "u1"), np.full((300, 300), 7, "u1")
        layouts.zarr_tile(tmp_path / f"{c}.zarr", full, [0, 0, 2.4 * c], coarse)
    volume, reads = eg.open_volume(tmp_path), record_reads(monkeypatch)
    assert [np.unique(np.asarray(level)).tolist() for level in volume.levels[:0:-1]] == [[7], [7]]
    assert ("s0", 0) not in {read[:2] for read in reads}
    assert np.unique(volume).tolist() == [9]


def test_names_that_a_spreadsheet_would_run_stay_text(tmp_path):
    save(tmp_path / "=1+é.tif", picture := noise((9, 9)))
    path = write(tmp_path / "a.txt", "dim = 2\n=1+é.tif; ; (0, 0)\n")
    eg.write_volume(eg.open_volume(path), tmp_path / "out.csv")
    assert "\n./=1+é.tif," in (tmp_path / "out.csv").read_text("utf-8-sig")
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out.csv")[0], picture)


def test_the_manifest_claims_our_metadata_and_no_other(tmp_path):
    def claimed(name):
        readers = PluginManager.instance().iter_compatible_readers([str(tmp_path / name)])
        return any(reader.command.startswith("napari-emgrad") for reader in readers)

    PluginManager.instance().discover()
    ours = "TileConfiguration.registered.txt MapsProject.xml a.mrc.mdoc a.idoc a.ve-mif tiles.csv"
    ours += " imagelist_2020.txt full_image_coordinates.txt _metadata_1.json tileSpecs.json"
    assert all(map(claimed, ours.split()))
    assert not any(map(claimed, ["notes.txt", "config.json", "points.csv", "dataset.xml"]))


def test_fiji_tiles_that_are_series_of_one_file(tmp_path):
    with tifffile.TiffWriter(tmp_path / "all.ome.tif") as file:
        for *_, y, x in layouts.CELLS:
            file.write(layouts.pixels(0, y, x))
    rows = "".join(f"all.ome.tif; {n}; ({x}, {y})\n" for n, (*_, y, x) in enumerate(layouts.CELLS))
    path = layouts.write(tmp_path / "TileConfiguration.txt", "dim = 2\nmultiseries = true\n" + rows)
    np.testing.assert_array_equal(eg.open_volume(path), layouts.TRUTH[:1])


def test_a_last_line_of_sbemimage_that_is_left_out_gets_a_note(tmp_path):
    path = layouts.sbemimage(tmp_path)
    path.write_text(path.read_text().rstrip())
    with pytest.warns(eg.EmgradWarning, match="last line of .* is unfinished"):
        eg.open_volume(tmp_path)


def test_an_empty_cell_of_multisem_does_not_shift_the_others(tmp_path):
    layouts.multisem(tmp_path)
    path = tmp_path / "005_S1R1/full_image_coordinates.txt"
    name, _, rest = path.read_text().split("\t", 2)
    path.write_text(f"{name}\t\t{rest}")
    with pytest.raises(eg.EmgradError, match="line 1: '' is not a finite number"):
        eg.open_volume(tmp_path)
