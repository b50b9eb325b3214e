"""render's thin-plate splines, against SciPy's."""

import json
import zlib
from base64 import b64encode

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import napari_emgrad as eg
from napari_emgrad.geometry import _spline, distortion_of, parse_transform
from napari_emgrad.layouts import StoredDistortion, read_distortion, save_distortion

from support.archives import gaps, positions, save, scene

CLASS = "mpicbg.trakem2.transform.ThinPlateSplineTransform"


def packed(*arrays, deflated):
    data = np.concatenate([array.ravel() for array in arrays]).astype(">f8").tobytes()
    return b64encode(zlib.compress(data)).decode() if deflated else "@" + b64encode(data).decode()


def fitted(seed, side=400, count=5, corner=0, deflated=False, affine=True):
    """Returns the text of a spline through a jittered grid, and SciPy's. Both put x first."""
    random = np.random.default_rng(seed)
    step = side / (count - 1)
    grid = np.indices((count, count)).reshape(2, -1).T
    source = corner + step * (grid + random.uniform(-0.2, 0.2, grid.shape))
    moves = random.normal(0, 0.02 * step, source.shape)
    if affine:
        moves += (source - corner) @ [[0.02, 0.1], [-0.05, 0.03]] + (30, -20)

    distances = cdist(source, source)
    system = xlogy(distances**2, distances)
    if affine:
        plain = np.c_[source, np.ones(len(source))]
        system = np.block([[system, plain], [plain.T, np.zeros((3, 3))]])
    solved = np.linalg.solve(system, np.pad(moves, [(0, 3 * affine), (0, 0)]))
    weights, linear = np.split(solved, [len(source)])
    first = packed(linear[:2].T, linear[2], deflated=deflated) if affine else "null"
    second = packed(source, weights.T, deflated=deflated)
    bend = RBFInterpolator(source, moves, degree=1 if affine else -1)
    return f"ThinPlateSplineR2LogR 2 {len(source)} {first} {second}", lambda xy: xy + bend(xy)


def write_specs(folder, texts, side):
    specs = [
        {"tileId": str(z), "z": z, "height": side, "width": side}
        | {"mipmapLevels": {"0": {"imageUrl": f"{z}.tif"}}}
        | {"transforms": {"type": "list", "specList": [{"className": CLASS, "dataString": text}]}}
        for z, text in enumerate(texts)
    ]
    (folder / "tiles.json").write_text(json.dumps(specs))


@pytest.mark.filterwarnings("ignore:`degree` should not be below")
@pytest.mark.parametrize("deflated", [False, True])
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("corner", [0, 200_000])
def test_points_go_where_scipy_puts_them(deflated, affine, corner):
    text, expected = fitted(0, corner=corner, deflated=deflated, affine=affine)
    points = corner + np.random.default_rng(1).uniform(-50, 450, (3000, 2))
    moved = parse_transform("here", CLASS, text)(points[:, ::-1].reshape(3, -1, 2))
    np.testing.assert_allclose(moved.reshape(-1, 2)[:, ::-1], expected(points), rtol=0, atol=1e-5)


def test_each_tile_is_drawn_through_its_own_spline(tmp_path):
    splines = [fitted(z) for z in range(2)]
    pixels = np.indices((400, 400))[::-1].reshape(2, -1).T
    for z, (_, spline) in enumerate(splines):
        x, y = spline(pixels).T.reshape(2, 400, 400)
        save(tmp_path / f"{z}.tif", scene(z, y, x).astype("f4"))
    write_specs(tmp_path, [text for text, _ in splines], 400)
    volume = eg.open_volume(tmp_path)
    covered = ~gaps(volume)
    errors = abs(np.asarray(volume) - scene(*positions(volume)))[covered]
    assert covered.sum() == pytest.approx(2 * 400**2 * 1.0556, rel=0.02)
    assert np.quantile(errors, 0.99) < 0.15


@pytest.mark.parametrize("count", [4, 12])
def test_the_inverse_is_right_at_every_node(count):
    spline = parse_transform("here", CLASS, fitted(2, side=2000, count=count)[0])
    distortion = distortion_of(spline, (2000, 2000))
    displacements, (top, left, spacing) = distortion.inverse_field()
    nodes = np.moveaxis(np.indices(displacements.shape[:2]), 0, -1) * spacing + (top, left)
    points = nodes + displacements
    assert abs(points + distortion.bend(points) - nodes).max() < 0.1


def test_opening_maps_only_a_few_points_of_each_tile(tmp_path, monkeypatch):
    save(tmp_path / "0.tif", np.ones((400, 400), "u1"))
    write_specs(tmp_path, [fitted(seed)[0] for seed in range(10, 20)], 400)
    counts, bending = [], _spline._bending
    monkeypatch.setattr(
        _spline,
        "_bending",
        lambda points, *rest: counts.append(len(points)) or bending(points, *rest),
    )
    eg.open_volume(tmp_path)
    assert 0 < sum(counts) < 10 * 300


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ThinPlateSplineR2LogR 2 10001 null @AAAA", "past the limit of 10000"),
        ("ThinPlateSplineR2LogR 3 1 null " + packed(np.ones(6), deflated=False), "two dimensions"),
        ("ThinPlateSplineR2LogR 2 1 null " + packed(np.zeros(9999), deflated=True), "not the"),
        ("ThinPlateSplineR2LogR 2 1 null " + packed(np.full(4, np.nan), deflated=True), "not the"),
        ("", "not the numbers"),
    ],
    ids=range(5),
)
def test_a_bad_spline_is_refused(text, message):
    with pytest.raises(eg.EmgradError, match=f"^here: .*{message}"):
        parse_transform("here", CLASS, text)


@settings(max_examples=60)
@given(st.booleans(), st.integers(0, 500), st.integers(0, 9), st.text(max_size=3))
def test_a_damaged_spline_is_read_or_gets_our_error(deflated, start, length, junk):
    text, _ = fitted(0, count=3, deflated=deflated)
    try:
        spline = parse_transform("here", CLASS, text[:start] + junk + text[start + length :])
    except eg.EmgradError:
        return
    assert spline.landmark_count == 9


def test_a_spline_is_kept_in_a_list_of_tiles(tmp_path):
    spline = parse_transform("here", "ThinPlateSplineTransform", fitted(0)[0])
    path = save_distortion(tmp_path, StoredDistortion(spline, (400, 400)))
    assert read_distortion(path) == (spline, (400, 400))
