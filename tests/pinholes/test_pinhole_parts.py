"""The steps of the paper, each against a planted answer or a library."""

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import transform
from skimage.measure import block_reduce

import napari_emgrad as eg
from napari_emgrad.formats import read_scan
from napari_emgrad.geometry import apply_matrix, fit_matrix
from napari_emgrad.kernels.scan import flood_fill
from napari_emgrad.pinholes._hole import measure
from napari_emgrad.pinholes._marks_csv import read_seeds
from napari_emgrad.pinholes._overview import bounding_box
from napari_emgrad.pinholes._scans import read_reduced, reduced, reduction
from napari_emgrad.pinholes._snap import snap

SEEDS = st.integers(0, 2**32 - 1)


def picture(*discs, shape=(120, 120)):
    """Tissue of 120 with discs of glass, each (y, x, radius), and soft edges."""
    y, x = np.indices(shape)
    empty = np.max([np.clip(r - np.hypot(y - a, x - b) + 0.5, 0, 1) for a, b, r in discs], axis=0)
    noise = np.random.default_rng(0).normal(0, 3, shape)
    return (120 + 100 * empty + noise).astype("u1")[..., None]


@given(SEEDS, st.integers(1, 9), st.sampled_from([1, 3]), st.sampled_from(["u1", "u2"]))
def test_reduction_is_the_mean_of_each_area(seed, factor, channels, dtype):
    random = np.random.default_rng(seed)
    pixels = random.integers(0, np.iinfo(dtype).max, (*random.integers(1, 30, 2), channels), dtype)
    expected = block_reduce(pixels.astype(float), (factor, factor, 1), np.nanmean, np.nan)
    np.testing.assert_allclose(reduced(pixels, factor), expected, rtol=1e-5)


def test_the_jpeg_decoder_reduces_as_we_do(tmp_path):
    smooth = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(400, 2100, 3)), (6, 6, 0)
    )
    (path := tmp_path / "a.jpg").write_bytes(
        imagecodecs.jpeg8_encode((128 + 500 * smooth).astype("u1"), 95, subsampling="444")
    )
    quick, factor = read_reduced(path, 20)
    assert factor == reduction((3000, 4500), 20) == 8
    assert abs(quick - reduced(read_scan(path), 8)).mean() < 0.6


@given(SEEDS, st.floats(0.2, 0.9))
def test_the_fill_is_the_eight_connected_component(seed, share):
    allowed = np.random.default_rng(seed).random((17, 23)) < share
    labels, _ = ndimage.label(allowed, np.ones((3, 3)))
    assert (flood_fill(allowed, 8, 11) == (allowed & (labels == labels[8, 11]))).all()


def test_the_fill_needs_no_stack():
    assert flood_fill(np.ones((2000, 2000), bool), 0, 0).all()


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("softness", [0.5, 2.5])
def test_the_box_ignores_dust_and_shading(dark, softness):
    random, tissue = np.random.default_rng(1), np.zeros((190, 280))
    tissue[50:140, 70:230] = 30
    grey = 225 - ndimage.gaussian_filter(tissue, softness) + np.linspace(-8, 8, 280)
    for y, x in random.integers(5, (185, 275), (25, 2)):
        grey[y : y + 2, x : x + 2] = 20
    grey = (grey + random.normal(0, 0.5, grey.shape)).astype("f4")
    rows, columns = bounding_box(255 - grey if dark else grey)
    found = (rows.start, rows.stop, columns.start, columns.stop)
    assert found == pytest.approx((50, 140, 70, 230), abs=3)


def test_a_blank_scan_has_no_box():
    assert bounding_box(np.random.default_rng(0).normal(220, 1, (190, 280)).astype("f4")) is None


@given(st.floats(55, 65), st.floats(55, 65), st.floats(4, 18))
def test_a_round_hole_is_centred_to_a_fifth_of_a_pixel(y, x, radius):
    (hole,) = measure(picture((y, x, radius)), np.array([y + 1, x - 1]), radius, -1).holes
    assert tuple(hole.centre) == pytest.approx((y, x), abs=0.2)
    assert hole.radius == pytest.approx(radius, abs=0.35)
    assert hole.whole


@pytest.mark.parametrize(
    "damage", [[(60, 60 + step, 4) for step in range(9, 60)], [(60, 97, 30)], [(52, 69, 6)]]
)
def test_a_torn_or_open_hole_is_centred_on_its_rim(damage):
    (hole,) = measure(picture((60.3, 59.6, 11), *damage), np.array([61, 61]), 11, -1).holes
    assert tuple(hole.centre) == pytest.approx((60.3, 59.6), abs=0.4)
    assert not hole.whole


def test_an_oval_hole_gets_its_barycentre_and_dust_in_it_is_ignored():
    pixels = picture(*[(60, x, 9) for x in np.linspace(57.5, 62.5, 11)])
    pixels[62:65, 62:65] = 10
    (hole,) = measure(pixels, np.array([59, 58]), 10.5, -1).holes
    assert tuple(hole.centre) == pytest.approx((60, 60), abs=0.15)


@pytest.mark.parametrize(
    ("discs", "problem"),
    [
        ([(60, x, 5) for x in range(120)], "leaks"),
        ([(60 + a * s, 60 + b * s, 3) for s in range(-15, 16) for a, b in np.eye(2)], "concave"),
    ],
)
def test_a_fill_that_is_no_hole_says_why(discs, problem):
    fill = measure(picture(*discs), np.array([60, 60]), 11, -1)
    assert not fill.holes
    assert problem in fill.problem


@pytest.fixture
def scan(tmp_path):
    pixels = np.full((400, 500), 220, "u1")
    crack = [(200, x, 4) for x in range(20, 200)]
    pixels[50:350, 50:450] = picture((100, 150, 9), *crack, shape=(300, 400))[..., 0]
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    return tmp_path / "a.png"


@pytest.mark.slow
@pytest.mark.parametrize("click", [(150, 200), (143, 204), (150, 213)])
def test_a_click_in_or_beside_a_hole_snaps_to_it(scan, click):
    fill = snap(scan, *click)
    assert tuple(fill.holes[0].centre) == pytest.approx((150, 200), abs=0.15)
    assert fill.mask.sum() == pytest.approx(np.pi * 81, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("click", "message"),
    [
        ((100, 350), "on tissue"),
        ((20, 20), "on the background"),
        ((250, 150), "gap that leaks"),
        ((450, 100), "outside the scan"),
        ((np.nan, 100), "outside the scan"),
    ],
)
def test_any_other_click_says_what_it_hit(scan, click, message):
    with pytest.raises(eg.EmgradError, match=f"a.png.*{message}"):
        snap(scan, *click)


@given(SEEDS, st.sampled_from(["rigid", "similarity", "affine"]), st.booleans())
def test_fits_agree_with_scikit_image(seed, model, mirrored):
    random, side = np.random.default_rng(seed), np.diag([1, 1 - 2 * mirrored, 1.0])
    source = np.array([(0, 0), (90, 10), (20, 80), (100, 100)]) + random.normal(0, 5, (4, 2))
    true = transform.SimilarityTransform(scale=1.1, rotation=random.uniform(0, 7)).params @ side
    target = apply_matrix(true, source) + random.normal(0, 0.01, (4, 2))
    kind = "euclidean" if model == "rigid" else model
    expected = transform.estimate_transform(kind, apply_matrix(side, source), target).params @ side
    np.testing.assert_allclose(fit_matrix(source, target, model, side), expected, atol=1e-3)


@pytest.mark.parametrize(
    "data",
    [
        "file,mark,y,x\né.jpg,1,10.5,2000\n".encode(),
        "Seeds\r\n\r\nMark;X;Y;File\r\n1;2000;10,5;é.jpg\r\n;;;\r\n".encode("utf-16"),
        "\ufefffile\tmark\ty\tx\tnote\n# first\n é.jpg \t1\t10.5\t2 000\tok".encode(),
        "file,mark,y,x,status\né.jpg,1,10.5,2000,\nb.jpg,1,,,rejected\n".encode(),
    ],
)
def test_seeds_read_as_people_save_them(tmp_path, data):
    (tmp_path / "seeds.csv").write_bytes(data)
    (seed,) = read_seeds(tmp_path / "seeds.csv")
    assert (seed.file, seed.mark, seed.y, seed.x) == ("é.jpg", "1", 10.5, 2000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,y,x\na,1,2", "no column named mark"),
        ("file,mark,y,x\na,1,two,3", "line 2: y is 'two'"),
        ("file,mark,y,x\na,1,2,5,3,5", "line 2: has 6 values"),
        ('file,mark,y,x\na,1,"1,234",3', "ambiguous"),
    ],
)
def test_faulty_seeds_name_the_cause(tmp_path, text, message):
    (tmp_path / "seeds.csv").write_text(text)
    with pytest.raises(eg.EmgradError, match=message):
        read_seeds(tmp_path / "seeds.csv")


@given(st.text('filemarkyx,;"\n 0.5é', max_size=60))
def test_no_seeds_file_crashes_the_reader(tmp_path, text):
    (tmp_path / "seeds.csv").write_text("file,mark,y,x\n" + text, encoding="utf-8")
    try:
        seeds = read_seeds(tmp_path / "seeds.csv")
    except eg.EmgradError:
        return
    assert np.isfinite([(seed.y, seed.x) for seed in seeds]).all()
