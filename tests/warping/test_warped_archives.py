"""Tiles drawn through the warps of their sections. The scene is known at every point."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.archive import Placement, archive_behind
from napari_emgrad.archive._index import TileIndex
from napari_emgrad.geometry import Warp, blocks, compose, distortion_of, whole
from napari_emgrad.jobs import Job
from napari_emgrad.volume import as_volume_data
from napari_emgrad.warping import warped_data

from support.archives import (
    add,
    cut,
    depth_inside,
    gaps,
    mosaic,
    placed,
    positions,
    record_reads,
    save,
    scene,
)
from support.warps import read, sampled, source_positions, turned, wavy

SIZE = (300, 300)
SHAPE = (640, 600)


@dataclass(frozen=True)
class Waves:
    """A lens that shears along y and then along x, so that its inverse has a formula."""

    height: float
    name = "waves"

    def __call__(self, points):
        y = points[..., 0] + self.height * np.sin(points[..., 1] / 90)
        x = points[..., 1] + self.height * np.cos(y / 110)
        return np.stack([y, x], axis=-1)

    def __hash__(self):
        return 0  # as the protocol must allow

    def matrix(self):
        return None

    def undo(self, y, x):
        x = x - self.height * np.cos(y / 110)
        return y - self.height * np.sin(x / 90), x


def change_section(volume, section, **changes):
    archive = archive_behind(as_volume_data(volume)).archive
    for tile in list(archive.snapshot.placements()):
        if tile.section == section:
            archive.index.put(replace(tile, **changes))
    assert volume.refresh()


def aligned(volume, degrees=30, level=0):
    """Returns it through a wavy warp, and where the pixels of a level are in the frame."""
    warp = wavy(turned(degrees, volume.shape[1:], SHAPE))
    data = warped_data(open_series(volume), [warp] * volume.shape[0], SHAPE)
    y, x = source_positions(warp, data.levels[level].source.shape[1:], 2**level)
    return data, y + volume.origin[1], x + volume.origin[2]


def depths_in(tiles, y, x):
    return np.array([depth_inside(matrix, SIZE, y, x) for _, matrix in tiles.values()])


def is_clear_of_edges(tiles, y, x, pixels):
    """Whether a point is covered, and not where a tile's outermost pixels are repeated."""
    depths = depths_in(tiles, y, x)
    return (depths > 0).any(axis=0) & (abs(depths) > pixels).all(axis=0)


@pytest.mark.parametrize(
    ("blending", "interpolation"), [("nearest", "linear"), ("feather", "cubic")]
)
def test_a_warped_section_is_the_warped_scene(tmp_path, blending, interpolation):
    tiles = mosaic(tmp_path, sections=1, dtype="f4")
    data, y, x = aligned(eg.open_volume(tmp_path, blending=blending, interpolation=interpolation))
    inside = is_clear_of_edges(tiles, y, x, pixels=2)
    assert inside.mean() > 0.6
    drawn = read(data.source)
    assert abs(drawn[0] - scene(0, y, x))[inside].max() < 0.2
    box = np.s_[0:1, 101:555, 203:590]
    np.testing.assert_array_equal(data.levels[0].source.read(box), drawn[box])

    depth = depths_in(tiles, y, x).max(axis=0)
    decided = abs(depth) > 0.1
    np.testing.assert_array_equal(read(data.uncovered[0].source)[0][decided], depth[decided] < 0)


@pytest.mark.parametrize("seed", range(6))
def test_a_pixel_is_interpolated_once_in_the_tile_with_the_nearest_centre(tmp_path, seed):
    random = np.random.default_rng(seed)
    tiles = []
    save(tmp_path / "white.png", np.full((4, 4), 255, "u1"))
    mask = "white.png" if seed % 2 else ""  # The owners of masked tiles are found another way.
    for number in range(5):
        matrix = placed(*random.uniform(0, 60, 2), random.uniform(0, 360))
        pixels = random.uniform(1, 99, random.integers(20, 60, 2)).astype("f4")
        add(tmp_path, f"{number}.tif", 0, matrix, pixels, mask)
        tiles.append((matrix, pixels))
    volume = eg.open_volume(tmp_path)
    as_volume_data(volume).source.prepare(Job())
    volume.refresh()
    warp = Warp(turned(random.uniform(0, 360), volume.shape[1:], (150, 140), 1.1))
    y, x = source_positions(warp, (150, 140)) + np.reshape(volume.origin[1:], (2, 1, 1))

    expected = np.zeros(y.shape)
    nearest = np.full(y.shape, np.inf)
    for matrix, pixels in tiles:
        points = np.tensordot(np.linalg.inv(matrix[:, :2]), [y - matrix[0, 2], x - matrix[1, 2]], 1)
        distance = np.hypot(*(points.T - np.subtract(pixels.shape, 1) / 2).T)
        wins = (depth_inside(matrix, pixels.shape, y, x) > 0) & (distance < nearest)
        expected[wins] = sampled(pixels, points)[wins]
        nearest[wins] = distance[wins]
    drawn = read(warped_data(open_series(volume), [warp], (150, 140)).source)
    np.testing.assert_allclose(drawn[0], expected, atol=1e-3)


def test_no_warp_gives_the_stitched_pixels_and_regions_follow_the_tiles(tmp_path):
    mosaic(tmp_path, sections=1)
    add(tmp_path, "small.tif", 2, placed(10, 20), np.ones(SIZE, "u1"))
    volume = eg.open_volume(tmp_path)
    series = pickle.loads(pickle.dumps(open_series(volume)))
    start = np.subtract((10, 20), volume.origin[1:])
    expected = [[(0, 0), volume.shape[1:]], np.zeros((2, 2)), [start, start + SIZE]]
    np.testing.assert_array_equal(series.regions, expected)

    data = warped_data(series, [Warp()] * 3, volume.shape[1:])
    for level, stitched in zip(data.levels, volume.levels, strict=True):
        np.testing.assert_array_equal(read(level.source), stitched)
    np.testing.assert_array_equal(read(data.uncovered[0].source), gaps(volume))


def test_a_coarser_level_is_warped_alike_from_the_mipmaps(tmp_path, monkeypatch):
    tiles = mosaic(tmp_path, sections=1, dtype="f4")
    data, y, x = aligned(eg.open_volume(tmp_path), level=1)
    reads = record_reads(monkeypatch)
    errors = abs(read(data.levels[1].source)[0] - scene(0, y, x))
    assert errors[is_clear_of_edges(tiles, y, x, pixels=4)].max() < 0.6
    assert {level for _, level, _ in reads} == {1}


def test_tiles_of_labels_get_no_new_ones_on_any_level(tmp_path):
    labels = np.random.default_rng(0).choice([50, 200], SIZE).astype("u1")
    for number in range(2):
        add(tmp_path, f"{number}.tif", 0, placed(0.5, 270.3 * number, 2), labels)
    series = open_series(eg.open_volume(tmp_path, blending="feather"))
    data = warped_data(series, [wavy(placed(0, 0, 5))], SHAPE, labels=True)
    for level in data.levels:
        assert np.unique(read(level.source)).tolist() == [0, 50, 200]


def test_the_order_is_warp_then_matrix_then_distortion(tmp_path):
    lens = Waves(4)
    matrix = placed(500, -200, degrees=30, scale=1.2)
    through_lens = lens(np.moveaxis(np.indices(SIZE), 0, -1))
    y, x = np.moveaxis(through_lens @ matrix[:, :2].T + matrix[:, 2], -1, 0)
    add(tmp_path, "tile.tif", 0, matrix, scene(0, y, x).astype("f4"))
    volume = eg.open_volume(tmp_path)
    distortion = distortion_of(lens, SIZE)
    change_section(volume, 0, distortion=distortion, matrix=compose(matrix, distortion.fit))

    data, y, x = aligned(volume, degrees=-70)
    inside = depth_inside(matrix, SIZE, y, x) > 8
    assert inside.sum() > 100_000
    assert abs(read(data.source)[0] - scene(0, y, x))[inside].max() < 0.3


def test_a_mask_is_warped_with_its_tile(tmp_path):
    mask = np.full(SIZE, 255, "u1")
    mask[100:200, 50:150] = 0
    save(tmp_path / "mask.png", mask)
    add(tmp_path, "tile.tif", 0, placed(0, 0), np.ones(SIZE, "u1"), mask="mask.png")
    data, y, x = aligned(eg.open_volume(tmp_path))
    in_hole = depth_inside(placed(100, 50), (100, 100), y, x)
    depth = np.minimum(depth_inside(placed(0, 0), SIZE, y, x), -in_hole)
    decided = abs(depth) > 0.1
    np.testing.assert_array_equal(read(data.source)[0][decided], depth[decided] > 0)


def test_what_the_list_crops_away_stays_away(tmp_path):
    save(tmp_path / "tile.tif", np.ones((60, 60), "u1"))
    header = "path,section,y,x,crop_y,crop_x,crop_height,crop_width\n"
    (tmp_path / "tiles.csv").write_text(header + "tile.tif,0,0,0,10,20,30,25\n")
    data = warped_data(open_series(tmp_path), [Warp(placed(-5, -5))], (50, 50))
    expected = np.zeros((1, 50, 50))
    expected[0, 5:35, 5:30] = 1
    np.testing.assert_array_equal(read(data.source), expected)
    np.testing.assert_array_equal(read(data.uncovered[0].source), 1 - expected)


def test_an_unreadable_tile_stops_an_export(tmp_path):
    mosaic(tmp_path / "in", sections=1)
    data, _, _ = aligned(eg.open_volume(tmp_path / "in"))
    (tmp_path / "in/t0_1_1.tif").unlink()
    with pytest.raises(eg.EmgradError, match=r"t0_1_1\.tif"):
        eg.write_volume(eg.Volume(data), tmp_path / "out.tif")


def test_distortions_with_one_hash_are_told_apart(tmp_path):
    # A large tile below fixes the volume's bounds, so that only the transform tells boxes apart.
    add(tmp_path, "frame.tif", 0, placed(-100, -100), np.zeros((500, 500), "f4"))
    add(tmp_path, "tile.tif", 1, placed(0, 0), cut(1, placed(0, 0), SIZE, "f4"))
    volume = eg.open_volume(tmp_path)
    z, y, x = (axis[1] for axis in positions(volume))
    for waves in (Waves(5), Waves(-5)):
        # The matrix stays as it is, so only the bend is drawn, without the distortion's fit.
        distortion = distortion_of(waves, SIZE)
        change_section(volume, 1, distortion=distortion)
        fitted = np.tensordot(distortion.fit, [y, x, np.ones(y.shape)], 1)
        errors = abs(np.asarray(volume.levels[0][1]) - scene(z, *waves.undo(*fitted)))
        assert errors[120:380, 120:380].max() < 0.2


def test_lists_that_differ_only_in_a_distortion_are_not_the_same():
    def index_with(height):
        index = TileIndex()
        index.put(
            Placement(
                ("a", 0, ""), placed(0, 0), SIZE, 1, distortion=distortion_of(Waves(height), SIZE)
            )
        )
        return index

    assert index_with(0.01).lists_the_same(index_with(0.01))
    assert not index_with(0.01).lists_the_same(index_with(0.02))


@pytest.mark.parametrize("is_warped", [False, True])
def test_small_boxes_of_bent_tiles_are_parts_of_the_whole(tmp_path, is_warped):
    """The owners of a box that is far from any bent edge are found in a quicker way."""
    mosaic(tmp_path, sections=1)
    volume = eg.open_volume(tmp_path)
    change_section(volume, 0, distortion=distortion_of(Waves(6), SIZE))
    data = aligned(volume)[0] if is_warped else as_volume_data(volume)
    for source in (data.source, data.uncovered[0].source):
        everything = read(source)
        for box in blocks(whole(source.shape), (1, 70, 70)):
            np.testing.assert_array_equal(source.read(box), everything[box])
