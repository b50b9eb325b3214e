"""Files that the other programs really wrote. Of bare metadata, the places are checked."""

import csv

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.layouts import LayoutOptions, find_tiles

from support.archives import gaps, save
from support.layouts import write

pytestmark = pytest.mark.filterwarnings("ignore::napari_emgrad.EmgradWarning")


@pytest.fixture
def formats(shared):
    return shared / "formats"


def rows_of(path, **options):
    (rows,) = find_tiles([path], LayoutOptions(**options)).new_rows()
    return rows


def test_render_matches_its_own_picture(formats):
    folder = formats / "render/temca_4tiles"
    volume = eg.open_volume(folder)
    canvas, (_, top, left) = np.zeros((4160, 4560)), volume.origin
    ours = np.asarray(volume)[0, -top:, -left:]
    canvas[: len(ours), : ours.shape[1]] = ours
    theirs = np.asarray(Image.open(folder / "expected_stitched_4_tiles.jpg").convert("L"))
    reduced = ndimage.uniform_filter(canvas, 20)[::20, ::20]  # render centres them on 0, 20, ...
    assert np.corrcoef(reduced.ravel(), theirs.ravel())[0, 1] > 0.98


def test_render_in_16_bits(formats):
    folder = formats / "render/two_16bit"
    theirs = np.asarray(Image.open(folder / "expected_stitched_16_bit.png"))
    ours = np.asarray(eg.open_volume(folder).levels[1])[0]
    assert np.corrcoef(ours[:, :-1].ravel(), theirs[:, :-1].ravel())[0, 1] > 0.9


def test_the_real_lens_moves_points_as_render_does(formats):
    rows = rows_of(formats / "render/lens_refs")
    moved = rows.distortions[0](np.array([[0.0, 0], [1080, 1280]]))
    np.testing.assert_allclose(moved, [[-2.77, -12.25], [1077.82, 1280.47]], atol=0.006)
    assert {key[1] for key in rows.keys} == {3407, 3408}


def test_an_interpolated_lens_lies_about_where_its_matrices_put_it(formats, tmp_path):
    name = "20160710195316413_243774_7R_SID_01_redo_0_11_7_3_15_8.tif"
    save(tmp_path / name, np.ones((3840, 3840), "u1"))
    volume = eg.open_volume(formats / "render/variants/tilespec_interpolated.json", root=tmp_path)
    ends = np.add(volume.origin, volume.shape)
    # The bounds in the file are stale. These are of its two affines alone; the lens adds a little.
    expected = [-36548, 92680, -31138, 98090]
    np.testing.assert_allclose([*volume.origin[1:], *ends[1:]], expected, atol=40)
    assert np.asarray(volume.levels[-1]).mean() == pytest.approx(0.5, abs=0.05)


def test_a_mesh_is_refused_by_name(formats):
    with pytest.raises(eg.EmgradError, match="PointsTransformModel"):
        eg.open_volume(formats / "render/variants/rhoana_tilespec_2tiles.json")


def test_sbemimage_has_gaps_at_its_stated_pixel_size_and_says_so(formats):
    with pytest.warns(eg.EmgradWarning, match="positions fit 7 nm"):
        assert eg.open_volume(formats / "sbemimage/embl_yeast").voxel_size == (50, 5, 5)
    volume = eg.open_volume(formats / "sbemimage/embl_yeast", pixel_size=7)
    assert volume.shape == (4, 2 * 1536 - 200, 2 * 2048 - 200)
    assert not gaps(volume).any()


@pytest.mark.parametrize(
    ("name", "count", "sections", "row", "place"),
    [
        ("fiji/MNML_5", None, 1, 1, (-1.04, 1235.57)),
        ("fiji/confocal_3x4", 12, 1, 1, (0.04, 920.51)),
        ("fiji/itk_dialect", None, 1, 5, (186.66, 331.05)),
        ("feabas/doc_example_s0001.txt", 6, 1, 5, (2700, 7200)),
        ("serialem/embl_idoc/mont01.idoc", 55, 5, 0, (-37, 3)),
        ("serialem/embl_idoc/supermont.idoc", 20, 1, 0, (-30939, 5492)),
        ("serialem/mdoc/montage_section_multiple.mdoc", 90, 10, 0, (2045 - 101, 25)),
        ("trakem2", 151, 151, 1, (0, 0)),
    ],
)
def test_places(formats, name, count, sections, row, place):
    rows = rows_of(formats / name)
    assert count in (None, len(rows.keys))
    assert len({key[1] for key in rows.keys}) == sections
    np.testing.assert_allclose(rows.matrices[row, :, 2], place, atol=0.01)


def test_temca_places_follow_the_raster(formats):
    path = next(formats.glob("temca/_metadata*"))
    places = rows_of(path).matrices[:4, :, 2]
    np.testing.assert_allclose(
        places - places[0], np.array([[0, 0], [0, 1], [0, 2], [1, 0]]) * 1536, atol=1
    )
    steps = np.diff(rows_of(formats / "temca").matrices[:2, :, 2], axis=0)
    np.testing.assert_allclose(steps, [[0, 3571]], atol=12)


def test_real_atlas_stage_values_give_its_grid(formats, tmp_path):
    values = list(
        csv.DictReader((formats / "atlas/ve-mif_values_3x2.csv").read_text().splitlines())
    )
    tile = '<Tile row="{row}" col="{col}"><Filename>{row}{col}.tif</Filename>'
    tile += "<StageX>{StageX}</StageX><StageY>{StageY}</StageY></Tile>"
    tiles = "".join(tile.format(**row) for row in values)
    text = (
        f'<MosaicInfo><PixelSize unit="nm">100.113</PixelSize><Tiles>{tiles}</Tiles></MosaicInfo>'
    )
    cells = np.array([(int(row["row"]), int(row["col"])) for row in values]) - 1
    np.testing.assert_allclose(
        rows_of(write(tmp_path / "a.ve-mif", text)).matrices[:, :, 2], 3680 * cells, atol=0.5
    )


def test_the_em_tiles_register_without_seams(formats, tmp_path):
    folder = formats / "ome-zarr/v05_em_tiles"
    assert eg.open_volume(folder).voxel_size == (100, 32, 32)

    def disagreement(path):
        """Between the two ways of blending, which is nil where the tiles agree."""
        one, other = (
            np.asarray(eg.open_volume(path, blending=b), float) for b in ("nearest", "feather")
        )
        return abs(one - other)[one != other].mean()

    result = eg.register_archive(
        folder, tmp_path, flat_field=True, match_brightness=True, align_sections=True
    )
    assert (result.matches, result.unmatched, result.unaligned) == (8, [], [])
    assert result.misfit < 1.3  # The lens is not corrected.
    assert disagreement(tmp_path) < 0.4 * disagreement(folder)
    volume = eg.open_volume(tmp_path)
    first, second = np.asarray(volume)[:, ~gaps(volume).any(axis=0)]
    assert np.corrcoef(first, second)[0, 1] > 0.5
