"""render's and TrakEM2's transforms, masks and loaders."""

import json
import zipfile

import h5py
import numpy as np
import pytest
from scipy import ndimage

import napari_emgrad as eg

from support.archives import gaps, positions, save, scene
from support.layouts import AFFINE, stack_of_pages, trakem2_text, write
from support.stacks import noise

SIZE = (600, 640)
# Degree 2: weights for x, y, x², xy, y² and the constant; then means, divisors and the size.
LENS = "2 6 200 0 0 100 9 0 0 8 -5 3 1.5 2  300 250 0 0 0 0  200 100 1e5 1e5 1e5 1  640 600"
FORMULAS = {
    "TranslationModel2D": ("5.5 7", lambda x, y: (x + 5.5, y + 7)),
    "RigidModel2D": (
        "0.2 5 7",
        lambda x, y: (x * np.cos(0.2) - y * np.sin(0.2) + 5, x * np.sin(0.2) + y * np.cos(0.2) + 7),
    ),
    "SimilarityModel2D": (
        "1.1 0.3 5 7",
        lambda x, y: (1.1 * x - 0.3 * y + 5, 0.3 * x + 1.1 * y + 7),
    ),
    "AffineModel2D": ("1 0.1 0.2 0.9 5 7", lambda x, y: (x + 0.2 * y + 5, 0.1 * x + 0.9 * y + 7)),
    "HomographyModel2D": (
        "1 0 5 0.1 1 7 1e-4 0 1",
        lambda x, y: np.array([x + 5, 0.1 * x + y + 7]) / (1e-4 * x + 1),
    ),
    "PolynomialTransform2D": (
        "5 1 0 1e-4 0 -2e-4 7 0.1 1 0 1e-4 0",
        lambda x, y: (5 + x + 1e-4 * x * x - 2e-4 * y * y, 7 + 0.1 * x + y + 1e-4 * x * y),
    ),
    "NonLinearCoordinateTransform": (
        LENS,
        lambda x, y: (x - 150 + 9e-5 * x * x - 5e-5 * y * y, y - 50 + 8e-5 * x * y + 3e-5 * y * y),
    ),
    "ExponentialFunctionOffsetTransform": (
        "9,0.004,2,1",
        lambda x, y: (x, y - 9 * np.exp(-0.004 * y) - 2),
    ),
    "SEMDistortionTransformA": (
        "9,90,-4,200,0",
        lambda x, y: (x + 9 * np.exp(-x / 90) - 4 * np.exp(-x / 200), y),
    ),
}


def leaf(name):
    return {"className": f"some.package.{name}", "dataString": FORMULAS[name][0]}


def spec(folder, transforms, **urls):
    levels = {"0": {"imageUrl": "a.tif"} | urls}
    return write(folder / "a.json", json.dumps({"mipmapLevels": levels, "transforms": transforms}))


def image_through(folder, formula):
    """Returns where the tile's pixels lie."""
    y, x = np.indices(SIZE, float)
    across, down = formula(x, y)
    save(folder / "a.tif", scene(0, down, across).astype("f4"))
    return down, across


def assert_shows_the_scene(volume, down, across):
    covered = ~gaps(volume)
    area = np.linalg.det(
        np.moveaxis([np.gradient(down), np.gradient(across)], (0, 1), (2, 3))
    ).sum()
    assert covered.sum() == pytest.approx(area, rel=2e-3)
    np.testing.assert_allclose(volume.origin[1:], (down.min(), across.min()), atol=1.5)
    for level, worst in enumerate((0.08, 0.25)):
        inner = ndimage.minimum_filter(covered, (1, 11, 11), mode="constant")[
            :, :: 2**level, :: 2**level
        ]
        assert (
            abs(np.asarray(volume.levels[level]) - scene(*positions(volume, level)))[inner].max()
            < worst
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_each_transform_is_applied(tmp_path, name):
    places = image_through(tmp_path, FORMULAS[name][1])
    assert_shows_the_scene(eg.open_volume(spec(tmp_path, leaf(name))), *places)


@pytest.mark.parametrize("blending", ["nearest", "feather"])
def test_lists_apply_in_order_and_interpolation_mixes(tmp_path, blending):
    names = ("NonLinearCoordinateTransform", "RigidModel2D", "PolynomialTransform2D")
    lens, rigid, polynomial = (FORMULAS[name][1] for name in names)

    def formula(x, y):
        return rigid(*(0.7 * np.array(rigid(*lens(x, y))) + 0.3 * np.array(polynomial(x, y))))

    first = {"type": "list", "specList": [leaf(names[0]), leaf(names[1])]}
    mixed = {"type": "interpolated", "a": first, "b": leaf(names[2]), "lambda": 0.3}
    places = image_through(tmp_path, formula)
    volume = eg.open_volume(spec(tmp_path, [mixed, leaf(names[1])]), blending=blending)
    assert_shows_the_scene(volume, *places)
    np.testing.assert_array_equal(
        volume[0, 333:401, 107:290], np.asarray(volume)[0, 333:401, 107:290]
    )
    eg.write_volume(volume, tmp_path / "copy/tiles.csv")
    eg.register_archive(volume, tmp_path / "registered")
    for name in ("copy", "registered"):
        assert_shows_the_scene(eg.open_volume(tmp_path / name, blending=blending), *places)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (
            {"className": "m.MovingLeastSquaresTransform", "dataString": "x"},
            "m.MovingLeastSquaresTransform",
        ),
        ({"className": AFFINE, "dataString": "1 0 0 1"}, "not the numbers of a AffineModel2D"),
        ({"className": AFFINE, "dataString": "1 2 2 4 0 0"}, "tile 1: the matrix is singular"),
        (
            {"className": "PolynomialTransform2D", "dataString": "0 1 0 -.1 0 0 0 0 1 0 0 0"},
            "too much",
        ),
        ({"type": "ref", "refId": "lens"}, "refers to the transform lens"),
        ({"type": "ref", "refId": "loop"}, "refers to itself"),
        ({"type": "mesh"}, "unknown type mesh"),
        ({"type": "list"}, "lacks 'specList'"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(tmp_path, transform, message):
    save(tmp_path / "a.tif", noise((9, 9)))
    loop = {
        "id": "loop",
        "type": "list",
        "specList": [leaf("RigidModel2D"), {"type": "ref", "refId": "loop"}],
    }
    write(tmp_path / "shared.json", json.dumps([loop]))
    with pytest.raises(eg.EmgradError, match=message):
        eg.open_volume(spec(tmp_path, transform))


def test_an_absent_level_0_is_replaced_by_the_next(tmp_path):
    y, x = 2 * np.indices((300, 320)) + 0.5
    save(tmp_path / "b.tif", scene(0, y, x).astype("f4"))
    levels = {"0": {"imageUrl": "a.tif"}, "1": {"imageUrl": "b.tif"}}
    content = {"width": 640, "height": 600, "mipmapLevels": levels, "transforms": []}
    with pytest.warns(eg.EmgradWarning, match="level 0 is absent"):
        volume = eg.open_volume(write(tmp_path / "a.json", json.dumps(content)))
    np.testing.assert_allclose(volume.levels[1][0], scene(0, y, x), atol=1e-4)


@pytest.mark.parametrize("built", [False, True])
def test_supplied_mipmaps_are_shown(tmp_path, built):
    save(tmp_path / "a.tif", np.full(SIZE, 10, "u1"))
    save(tmp_path / "mipmaps/1/a.tif.png", np.full((300, 320), 77, "u1"))
    content = {"mipmapLevels": {"0": {"imageUrl": "a.tif"}}, "transforms": []}
    if built:
        content["mipmapPathBuilder"] = {
            "rootPath": "mipmaps/",
            "numberOfLevels": 1,
            "extension": "png",
        }
    else:
        content["mipmapLevels"]["1"] = {"imageUrl": "mipmaps/1/a.tif.png"}
    volume = eg.open_volume(write(tmp_path / "a.json", json.dumps(content)))
    assert [np.unique(np.asarray(level)).tolist() for level in volume.levels] == [[10], [77]]


def test_a_trakem2_patch_takes_its_slice_and_its_mask(tmp_path):
    stack_of_pages(tmp_path / "a.tif", 6, (32, 40))
    shown = np.zeros((32, 40), "u1")
    shown[3:30, 5:21] = 255
    save(tmp_path / "m.tif", shown)
    masks = tmp_path / "trakem2.1.2/trakem2.masks/12"
    masks.mkdir(parents=True)
    with zipfile.ZipFile(masks / "3.8.zip", "w") as zipped:
        zipped.write(tmp_path / "m.tif", "m.tif")
    patch = '<t2_patch oid="8" transform="matrix(1,0,0,1,0,0)" file_path="a.tif-----#slice=5" '
    patch += 'alpha_mask_id="123"/>'
    path = write(
        tmp_path / "p.xml", trakem2_text(f'<t2_layer z="0" thickness="1">{patch}</t2_layer>')
    )
    np.testing.assert_array_equal(eg.open_volume(path)[0], np.where(shown, 5, 0))


@pytest.mark.parametrize(
    "mask",
    ["m.zip", "m.jpg", "mask://outside-box?minX=5&minY=3&maxX=21&maxY=30&width=40&height=32"],
)
def test_masks(tmp_path, mask):
    shown = np.zeros((32, 40), "u1")
    shown[3:30, 5:21] = 255
    save(tmp_path / "a.tif", np.full((32, 40), 255, "u1"))
    for name in ("m.jpg", "m.tif"):
        save(tmp_path / name, shown)
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as zipped:
        zipped.write(tmp_path / "m.tif", "m.tif")
    volume = eg.open_volume(spec(tmp_path, [], maskUrl=mask))
    eg.write_volume(volume, tmp_path / "out/tiles.csv")
    for opened in (volume, eg.open_volume(tmp_path / "out")):
        np.testing.assert_array_equal(opened[0], shown)


def test_loaders_and_channels(tmp_path):
    stack_of_pages(tmp_path / "a.tif", 6, (8, 9))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x/y"] = np.arange(10, 13, dtype="u1")[:, None, None] * np.ones((8, 9), "u1")
    page = {"imageUrl": "a.tif", "imageLoaderType": "IMAGEJ_TIFF_STACK", "imageSliceNumber": 5}
    plane = {"imageUrl": "file:///old/a.h5?dataSet=/x/y&z=2", "imageLoaderType": "H5_SLICE"}
    urls = {"page": page, "plane": plane, "n5": {"imageUrl": "a", "imageLoaderType": "N5_SLICE"}}
    channels = [{"name": name, "mipmapLevels": {"0": level}} for name, level in urls.items()]
    path = write(tmp_path / "a.json", json.dumps([{"channels": channels, "transforms": []}]))
    with pytest.warns(eg.EmgradWarning, match="first channel of page, plane, n5"):
        assert np.unique(eg.open_volume(path)).tolist() == [5]
    assert np.unique(eg.open_volume(path, channel="plane")).tolist() == [12]
    for channel, message in (("n5", "N5_SLICE"), ("red", "no channel red")):
        with pytest.raises(eg.EmgradError, match=message):
            eg.open_volume(path, channel=channel)


@pytest.mark.parametrize("stored_apart", [False, True])
def test_a_trakem2_patch_is_warped_and_then_placed_by_its_bounds(tmp_path, stored_apart):
    lens = FORMULAS["NonLinearCoordinateTransform"][1]
    corner = np.trunc(np.min(lens(*np.indices(SIZE)[::-1]), axis=(1, 2)))
    places = image_through(tmp_path, lambda x, y: np.array(lens(x, y)) - corner[:, None, None] + 40)
    warp = f'<ict_transform class="lenscorrection.NonLinearTransform" data="{LENS}"/>'
    patch = '<t2_patch oid="8" transform="matrix(1,0,0,1,40,40)" file_path="a.tif" o_width="640" '
    patch += 'o_height="600" ' + ('ct_id="12345"/>' if stored_apart else f">{warp}</t2_patch>")
    path = write(
        tmp_path / "p.xml", trakem2_text(f'<t2_layer z="0" thickness="1">{patch}</t2_layer>')
    )
    if stored_apart:
        with pytest.raises(eg.EmgradError, match=r"5\.8\.ct, which is absent"):
            eg.open_volume(path)
        write(tmp_path / "trakem2.1.2/trakem2.cts/12/34/5.8.ct", warp)
    assert_shows_the_scene(eg.open_volume(path), *places)
