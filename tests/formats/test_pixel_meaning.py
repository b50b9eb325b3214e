import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import napari_emgrad as eg
from napari_emgrad._errors import UnknownFormatError
from napari_emgrad.formats import open_slice, read_tiff_page
from napari_emgrad.formats._picture import picture_details

from support.opening import opens_as
from support.slide_files import smooth_colours
from support.stacks import noise

GREY = noise((5, 24, 40))
RGB = smooth_colours(24, 40)
RAMP = np.arange(256)
WHOLE = (slice(0, 1), slice(0, 24), slice(0, 40))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def colormap(table):
    return np.transpose(table).astype("u2") * 257


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_min_is_white_as_a_file_a_slice_and_a_tile(path, dtype, compression):
    stack = noise(GREY.shape, dtype)
    tifffile.imwrite(path, ~stack, photometric="miniswhite", compression=compression)
    opens_as(path, stack)
    np.testing.assert_array_equal(read_tiff_page(path, 2).read(WHOLE)[0], stack[2])
    tifffile.imwrite(path, ~stack[0], photometric="miniswhite", compression=compression)
    np.testing.assert_array_equal(open_slice(path).read(WHOLE), stack[:1])


def test_twelve_bits_are_inverted_within_their_range(path):
    values = GREY[:1].astype("u2") * 16
    packed = np.packbits(np.unpackbits(values.astype(">u2").view("u1")).reshape(-1, 16)[:, 4:])
    tifffile.imwrite(path, packed.reshape(24, 60), photometric="miniswhite", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(40)
        tiff.pages[0].tags["BitsPerSample"].overwrite(12)
    opens_as(path, 4095 - values)


def test_an_inverting_table_of_imagej_keeps_the_values(path):
    tifffile.imwrite(path, GREY[0], photometric="miniswhite", description="ImageJ=1.54f\n")
    opens_as(path, GREY[:1], "inverted")


def test_palettes(path):
    scrambled = noise((256, 3)) | 1
    tifffile.imwrite(path, GREY, colormap=colormap(scrambled))
    opens_as(path, scrambled[GREY])
    tifffile.imwrite(path, GREY, colormap=colormap(np.c_[RAMP, RAMP, RAMP]))
    opens_as(path, GREY)
    tifffile.imwrite(path, GREY, colormap=colormap(255 - np.c_[RAMP, RAMP, RAMP]))
    opens_as(path, 255 - GREY)

    for_labels = np.r_[[(0, 0, 0), (128, 0, 0)], scrambled[2:]]
    for table in (for_labels, np.c_[0 * RAMP, RAMP, 0 * RAMP]):
        tifffile.imwrite(path, GREY, colormap=colormap(table))
        opens_as(path, GREY, "colour table")
    tifffile.imwrite(path, GREY, colormap=colormap(scrambled), imagej=True)
    opens_as(path, GREY, "colour table")


def test_each_page_has_its_own_palette(path):
    pages = [Image.fromarray(smooth_colours(24, 40, z)).quantize(200) for z in range(9)]
    pages[0].save(path, save_all=True, append_images=pages[1:])
    opens_as(path, np.stack([page.convert("RGB") for page in pages]))


@pytest.mark.parametrize(
    ("mode", "name", "options"),
    [
        ("CMYK", "a.tif", {}),
        ("CMYK", "a.tif", {"compression": "jpeg", "quality": 100}),
        ("CMYK", "a.jpg", {"quality": 100}),
        ("YCbCr", "a.tif", {}),
        ("YCbCr", "a.tif", {"compression": "tiff_lzw"}),
        ("YCbCr", "a.tif", {"compression": "jpeg", "quality": 100}),
    ],
)
def test_colour_models_become_rgb(tmp_path, mode, name, options):
    Image.fromarray(RGB).convert(mode).save(tmp_path / name, **options)
    opens_as(tmp_path / name, RGB[np.newaxis], within=5)


def test_lab_is_declined_by_name(path):
    tifffile.imwrite(path, RGB, photometric="cielab")
    with pytest.raises(UnknownFormatError, match="CIELAB"):
        eg.open_volume(path)


def test_extra_samples(path):
    samples = noise((1, 24, 40, 4))
    tifffile.imwrite(path, samples[0], photometric="rgb", extrasamples=["unspecified"])
    opens_as(path, samples[..., :3], "extra sample")
    grey = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(path, samples[0, ..., :2], extrasamples=["unassalpha"], **grey)
    assert opens_as(path, samples[..., [0, 0, 0, 1]]).is_rgb
    tifffile.imwrite(path, samples[0], **grey)
    assert len(opens_as(path, samples).channels) == 4
    darkened = np.full((8, 8, 4), (10, 20, 40, 51), "u1")
    tifffile.imwrite(path, darkened, photometric="rgb", extrasamples=["assocalpha"])
    opens_as(path, np.full((1, 8, 8, 4), (50, 100, 200, 51), "u1"))


@pytest.mark.parametrize("code", range(1, 9))
def test_orientation(tmp_path, path, code):
    picture = Image.fromarray(GREY[0])
    exif = picture.getexif()
    exif[274] = code
    upright = np.asarray(ImageOps.exif_transpose(picture))[np.newaxis]
    tags = {"extratags": [(274, "H", 1, code)], "resolutionunit": "centimeter"}
    tifffile.imwrite(path, GREY[0], tile=(16, 16), resolution=(1e6, 2e6), **tags)
    assert opens_as(path, upright).voxel_size[1:] == ((5, 10) if code < 5 else (10, 5))
    for name in ("a.png", "a.jpg"):
        picture.save(tmp_path / name, exif=exif, quality=100)
        opens_as(tmp_path / name, upright, within=3)
    reduced, _ = open_slice(tmp_path / "a.jpg").read_reduced(2)
    means = upright.reshape(upright.shape[1] // 2, 2, -1, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(reduced, means, atol=4)


def test_the_calibration_functions_of_imagej(path):
    signed = noise(GREY.shape, "i2")
    header = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path, (signed.astype(int) + 32768).astype("u2"), imagej=True, metadata=header)
    opens_as(path, signed)
    np.testing.assert_array_equal(read_tiff_page(path, 3).read(WHOLE)[0], signed[3])
    tifffile.imwrite(path, GREY, imagej=True, metadata=header | {"c0": 3, "c1": 0.5})
    opens_as(path, GREY, "calibration")


def test_what_a_png_holds_besides_one_picture(tmp_path):
    first, *others = map(Image.fromarray, GREY)
    first.save(tmp_path / "a.png", save_all=True, append_images=others)
    with pytest.raises(UnknownFormatError, match="animated PNG of 5 frames"):
        eg.open_volume(tmp_path / "a.png")
    first.save(tmp_path / "a.png", transparency=7)
    assert "transparent" in picture_details(tmp_path / "a.png")["notes"][0]
