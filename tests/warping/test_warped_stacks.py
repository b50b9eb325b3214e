"""Stacks, scans and arrays, drawn through warps and compared with scipy."""

import pickle

import numpy as np
import pytest
import zarr

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.formats import Resume
from napari_emgrad.geometry import Warp, extent
from napari_emgrad.jobs import Job
from napari_emgrad.volume import ArraySource, as_volume_data
from napari_emgrad.warping import warped_data

from support.archives import cut, placed, save, scene
from support.warps import depth_in, read, sampled, source_positions, turned, wavy


def noise(shape, dtype="u1", seed=0):
    return np.random.default_rng(seed).integers(1, 127, shape).astype(dtype)


def smooth(shape, dtype="u1"):
    return np.stack([cut(z, placed(0, 0), shape[1:], dtype) for z in range(shape[0])])


def record_reads(monkeypatch):
    reads, plain = [], ArraySource.read
    monkeypatch.setattr(
        ArraySource, "read", lambda self, box: reads.append((self.shape, box)) or plain(self, box)
    )
    return reads


@pytest.mark.parametrize("seed", range(20))
def test_any_linear_warp_gives_what_scipy_does_in_any_box(seed):
    random = np.random.default_rng(seed)
    size, shape = random.integers(1, 90, (2, 2)).tolist()
    picture = noise(size, "f4", seed)
    matrix = turned(random.uniform(0, 360), size, shape, random.uniform(0.4, 3))
    matrix[:, 0] *= random.choice([-1, 1])
    data = warped_data(open_series(picture), [Warp(matrix)], shape)

    points = source_positions(Warp(matrix), shape)
    inside = depth_in(size, points) > 0
    drawn = read(data.source)
    np.testing.assert_allclose(drawn[0], sampled(picture, points) * inside, atol=1e-3)
    np.testing.assert_array_equal(read(data.uncovered[0].source)[0], ~inside)
    box = (slice(0, 1), *(slice(random.integers(side), side) for side in shape))
    np.testing.assert_array_equal(data.source.read(box), drawn[box])


@pytest.mark.parametrize("degrees", [0, 37, 200])
def test_an_elastic_warp_gives_what_scipy_does_in_any_box(degrees):
    stack = smooth((1, 600, 640), "f4")
    shape = (700, 530)
    warp = wavy(turned(degrees, stack.shape[1:], shape))
    data = warped_data(open_series(stack), [warp], shape)

    points = source_positions(warp, shape)
    depth = depth_in(stack.shape[1:], points)
    drawn = read(data.source)
    assert abs(drawn[0] - sampled(stack[0], points))[depth > 0.1].max() < 0.1
    assert not drawn[0][depth < -0.1].any()
    np.testing.assert_array_equal(read(data.uncovered[0].source), drawn == 0)
    box = np.s_[0:1, 123:601, 77:520]
    np.testing.assert_array_equal(data.levels[0].source.read(box), drawn[box])


@pytest.mark.parametrize(
    ("dtype", "channels"), [("u1", (3,)), ("u1", (4,)), ("u2", ()), ("f2", ()), (">f4", ())]
)
def test_types_and_colours_are_kept(dtype, channels):
    stack = noise((1, 40, 50, *channels), dtype)
    warp = Warp(turned(20, (40, 50), (20, 20)))
    drawn = read(warped_data(open_series(stack), [warp], (20, 20)).source)
    assert drawn.dtype == np.dtype(dtype).newbyteorder("=")
    assert abs(drawn[0] - sampled(stack[0], source_positions(warp, (20, 20)))).max() < 0.501


def test_whole_pixel_shifts_are_exact_even_beside_nan_and_none_is_empty():
    stack = np.random.default_rng(0).normal(size=(3, 30, 40)).astype("f4")
    stack[:, 5, 5] = np.nan
    warps = [wavy(np.eye(2, 3), height=0), Warp(placed(-3, 4)), None]
    data = warped_data(open_series(stack), warps, (30, 40))
    expected = np.zeros_like(stack)
    expected[0] = stack[0]
    expected[1, 3:, :-4] = stack[1, :-3, 4:]
    np.testing.assert_array_equal(read(data.source), expected)
    np.testing.assert_array_equal(read(data.uncovered[0].source), expected == 0)


@pytest.mark.parametrize(("dtype", "step"), [("u8", 2**55 + 1), ("u1", 40)])
def test_labels_are_exact_and_no_level_invents_any(dtype, step):
    numbers = np.random.default_rng(0).integers(1, 6, (600, 530))
    labels = numbers.astype(dtype) * np.dtype(dtype).type(step)
    warp = Warp(turned(33, labels.shape, (1030, 600)))
    data = warped_data(open_series(labels), [warp], (1030, 600), labels=True)

    points = source_positions(warp, (1030, 600))
    expected = sampled(numbers, points, order=0) * (depth_in(labels.shape, points) > 0)
    np.testing.assert_array_equal(read(data.source)[0], expected.astype(dtype) * step)
    assert len(data.levels) == 3
    for level in data.levels:
        assert np.unique(read(level.source)).tolist() == [step * n for n in range(6)]


def test_a_coarse_level_is_drawn_from_the_stored_one(tmp_path, monkeypatch):
    eg.write_volume(smooth((1, 601, 700)), tmp_path / "in.zarr", voxel_size=(30, 6, 6))
    shape = (1100, 800)
    warp = wavy(turned(25, (601, 700), shape))
    data = warped_data(open_series(tmp_path / "in.zarr"), [warp], shape)
    assert data.voxel_size == (30, 6, 6)
    reads = record_reads(monkeypatch)
    for level, gaps in zip(data.levels[1:], data.uncovered[1:], strict=True):
        factor = level.factor[1]
        points = source_positions(warp, level.source.shape[1:], factor)
        depth = depth_in((601, 700), points)
        errors = abs(read(level.source)[0] - scene(0, *points))
        assert errors[depth > 2 * factor].max() < 2
        decided = abs(depth) > factor
        np.testing.assert_array_equal(read(gaps.source)[0][decided], depth[decided] < 0)
    assert {shape for shape, _ in reads} == {(1, 301, 350)}


@pytest.mark.parametrize("chunks", [(2, 1100, 600), (1, 110, 600)])
def test_a_pass_decodes_each_chunk_once(monkeypatch, chunks):
    stack = noise((2, 1100, 600))
    stored = zarr.create_array({}, data=stack, chunks=chunks)
    swap_axes = Warp(np.array([[0, 1, 0], [1, 0, 0]]))
    data = warped_data(open_series(stored), [swap_axes] * 2, (600, 1100))
    reads = record_reads(monkeypatch)
    np.testing.assert_array_equal(data.source.read_all(Job()), stack.swapaxes(1, 2))
    assert sum(np.prod(extent(box)) for _, box in reads) == stack.size


@pytest.mark.parametrize("given_as", ["folder", "files", "arrays"])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_scans_of_differing_sizes_keep_their_own_edges(tmp_path, given_as, channels):
    scans = [noise((*size, *channels)) for size in [(40, 70), (65, 33), (50, 50)]]
    paths = [tmp_path / f"s{z}.png" for z in range(3)]
    for path, scan in zip(paths, scans, strict=True):
        save(path, scan)
    series = open_series({"folder": tmp_path, "files": paths, "arrays": scans}[given_as])
    assert series.regions.tolist() == [[[0, 0], list(scan.shape[:2])] for scan in scans]

    warp = Warp(placed(-5.3, -2.2, degrees=4))
    data = warped_data(pickle.loads(pickle.dumps(series)), [warp] * 3, (80, 80))
    points = source_positions(warp, (80, 80))
    for scan, drawn, gaps in zip(
        scans, read(data.source), read(data.uncovered[0].source), strict=True
    ):
        inside = depth_in(scan.shape, points) > 0
        np.testing.assert_array_equal(gaps, ~inside)
        assert abs(drawn - sampled(scan, points))[inside].max() < 0.501


def test_one_odd_size_among_many_slices_is_noticed(tmp_path):
    for z in range(700):
        save(tmp_path / f"s{z}.tif", noise((33 if z == 1 else 32, 32)))
    for image in (tmp_path, eg.open_volume(tmp_path)):
        assert open_series(image).regions[:3, 1, 0].tolist() == [32, 33, 32]


def test_a_scan_that_cannot_be_opened_is_empty_and_one_that_breaks_later_is_an_error(tmp_path):
    for z, size in enumerate([(40, 40), (50, 40), (40, 40)]):
        save(tmp_path / f"s{z}.png", noise(size))
    (tmp_path / "s2.png").write_bytes(b"")
    series = open_series(tmp_path)
    assert not series.regions[2].any()
    assert "s2.png: is empty" in series.data.notes[0]
    data = warped_data(series, [Warp()] * 3, (50, 40))
    assert read(data.uncovered[0].source)[2].all()
    (tmp_path / "s1.png").write_bytes(b"")
    with pytest.raises(eg.EmgradError, match=r"s1\.png: is empty"):
        read(data.source)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        ([], "is empty"),
        (None, "NoneType cannot be aligned"),
        ([np.zeros((4, 4)), "a.tif"], "picture 1 of the list: is not a grey"),
        ([np.zeros((4, 4), "u1"), np.zeros((4, 5), "u2")], "Convert them to one type"),
        (np.zeros((2, 4, 4), complex), "Only integers and floats"),
        ("absent.tif", "does not exist"),
    ],
)
def test_what_is_no_series_is_refused(image, cause):
    with pytest.raises(eg.EmgradError, match=cause):
        open_series(image)


def test_the_gaps_of_an_aligned_source_stay_gaps():
    first = warped_data(
        open_series(np.full((40, 40), 200, "u1")), [Warp(placed(-9, 5, 10))], (60, 60)
    )
    second = warped_data(open_series(eg.Volume(first)), [Warp(placed(3.5, -4.2, -5))], (60, 60))
    covered = read(second.uncovered[0].source) == 0
    assert covered.sum() > 1000
    assert (read(second.source)[covered] == 200).all()


def test_unfinished_work_on_other_warps_is_not_resumed():
    series = open_series(noise((1, 8, 8)))
    warps = [None, Warp(), Warp(placed(0, 1e-6)), wavy(np.eye(2, 3), 1), wavy(np.eye(2, 3), 2)]
    identities = [
        Resume([warped_data(series, [warp], (8, 8))], {}, print).identity()
        for warp in [*warps, Warp()]
    ]
    assert len(set(identities)) == len(warps)


def test_the_source_is_not_written_over(tmp_path):
    eg.write_volume(noise((2, 8, 8)), tmp_path / "in.tif")
    aligned = eg.Volume(warped_data(open_series(tmp_path / "in.tif"), [Warp()] * 2, (8, 8)))
    with pytest.raises(eg.EmgradError, match="would replace the input"):
        eg.write_volume(aligned, tmp_path / "in.tif", overwrite=True)
    copy = pickle.loads(pickle.dumps(as_volume_data(aligned).source))
    assert copy.portable
    np.testing.assert_array_equal(read(copy), noise((2, 8, 8)))


@pytest.mark.slow
def test_deflickering_takes_the_outside_for_missing_data():
    stack = np.full((6, 64, 64), 100, "u1")
    warps = [Warp(placed(-7.5 * (z % 3), -5 * (z % 2), z)) for z in range(6)]
    aligned = eg.Volume(warped_data(open_series(stack), warps, (90, 90)))
    np.testing.assert_array_equal(np.asarray(eg.deflicker(aligned)), np.asarray(aligned))
