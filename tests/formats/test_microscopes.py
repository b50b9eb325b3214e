import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_emgrad.formats import open_slice, read_tiff_page, slice_details
from napari_emgrad.formats._calibration import with_data_bar
from napari_emgrad.formats._picture import picture_details

from support.opening import opens_as
from support.stacks import noise

PICTURE = noise((1, 48, 64))

FEI = "[Scan]\r\nPixelWidth=4e-009\r\nPixelHeight=5e-009\r\n"
FEI += "[Image]\r\nResolutionX=64\r\nResolutionY=40\r\n"
VELOX = (
    "<Metadata><BinaryResult><ImageSize><X>64</X><Y>40</Y></ImageSize><PixelSize>"
    '<X unit="m">4E-09</X><Y unit="m">5E-09</Y></PixelSize></BinaryResult></Metadata>'
)
PHENOM = (
    '<FeiImage><databarHeight>8</databarHeight><pixelWidth unit="um">0.004</pixelWidth>'
    '<pixelHeight unit="um">0.005</pixelHeight></FeiImage>'
)
TESCAN = "\xff\xd8[MAIN]\r\nImageStripSize=8\r\nPixelSizeX=4.0e-9\r\nPixelSizeY=5.0e-9\r\n"
ATLAS = "<Fibics><Scan><Ux>0</Ux><Uy>0.004</Uy><Vx>-0.005</Vx><Vy>0</Vy></Scan></Fibics>"
ZEISS = "0\r\n0\r\n0\r\n2.5e-010\r\nAP_PIXEL_SIZE\r\nPixel Size = 0.25 nm\r\n"
AMT = "AMT Camera System\r80\rXpixCal=250.000\rYpixCal=200.000\rUnit=micron\r##fv3"
JEOL = (
    "<TemReporter><Eos><EosMode>eosTEM</EosMode></Eos><ImageFormingSystem><ModeString>MAG"
    "</ModeString><SelectorValue>50000</SelectorValue></ImageFormingSystem></TemReporter>"
)
TIA = [(65450, "2I", 1, (250_000_000, 100)), (65451, "2I", 1, (2_000_000, 1)), (65452, "H", 1, 3)]
GATAN = [(65009, "d", 1, 4), (65010, "d", 1, 5)]
TEXTS = [(34682, FEI), (34683, VELOX), (34683, PHENOM), (50431, TESCAN), (51023, ATLAS)]
TEXTS += [(34118, ZEISS), (270, AMT), (270, JEOL)]


def text(code, value, encoding="latin-1"):
    return [(code, "B" if code in (50431, 40092) else "s", None, value.encode(encoding))]


def write(path, tags):
    description = next((tag[3] for tag in tags if tag[0] == 270), None)
    others = [tag for tag in tags if tag[0] != 270]
    options = {"resolution": (100, 100), "metadata": None, "description": description}
    tifffile.imwrite(path, PICTURE[0], extratags=others, **options)
    return path


@pytest.mark.parametrize(
    ("tags", "size", "rows"),
    [
        (text(34682, FEI), (5, 4), 40),
        (text(34682, FEI.replace("X=64", "X=128")), (5, 4), 48),
        (text(34683, VELOX), (5, 4), 40),
        (text(34683, VELOX.replace('"m"', '"1/m"')) + TIA, None, 40),
        (text(34683, PHENOM), (5, 4), 40),
        (text(50431, TESCAN), (5, 4), 40),
        (text(51023, ATLAS), (5, 4), 48),
        (text(34118, ZEISS), (4, 4), 48),
        (text(270, AMT), (5, 4), 48),
        (text(270, JEOL), (5.08, 5.08), 48),
        (text(270, JEOL.replace("MAG", "DIFF")), None, 48),
        (text(40092, "DataSize=64x48\r\nPixelSize=4.0\r\n", "utf-16-le"), (4, 4), 48),
        (TIA, (5, 4), 48),
        (GATAN + text(65003, "nm") + text(65004, "nm"), (5, 4), 48),
        (GATAN + text(65003, "1/nm") + text(65004, "1/nm"), None, 48),
    ],
)
def test_pixel_size_and_data_bar(tmp_path, tags, size, rows):
    for z in range(2):
        path = write(tmp_path / f"s{z}.tif", tags)
    note = "last 8 rows" if rows < 48 else None
    for opened, depth in ((path, 1), (tmp_path, 2)):
        data = opens_as(opened, PICTURE[[0] * depth, :rows], note)
        assert (data.voxel_size and data.voxel_size[1:]) == size
    # The position and the trim of a tile count the rows of its file.
    assert with_data_bar(open_slice(path)).shape == read_tiff_page(path, 0).shape == PICTURE.shape


@given(st.sampled_from(TEXTS), st.data())
def test_a_garbled_header_does_not_keep_the_pixels_from_being_read(tmp_path, header, data):
    code, value = header
    start = data.draw(st.integers(0, len(value) - 1))
    stop = start + data.draw(st.integers(0, 6))
    junk = data.draw(st.sampled_from(["", "-", "0", "e999", "nan", "<", "=", "\r\n", "."]))
    path = write(tmp_path / "a.tif", text(code, value[:start] + junk + value[stop:]))
    assert open_slice(path).shape[1] > 24
    assert all(0 < size < np.inf for size in slice_details(path).get("voxel_size", ()))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
@pytest.mark.parametrize(
    ("lines", "note"),
    [
        ("[SemImageFile]\nDataSize=64x48\nPixelSize=12.5\n", None),
        ("$CM_FULL_SIZE 64 40\n$$SM_MICRON_BAR 80\n$$SM_MICRON_MARKER 1um\n", "data bar"),
    ],
)
def test_text_files_beside_a_picture(tmp_path, lines, note, encoding):
    (tmp_path / "a.txt").write_text(lines, encoding)
    assert opens_as(write(tmp_path / "a.tif", []), PICTURE, note).voxel_size[1:] == (12.5, 12.5)
    Image.fromarray(PICTURE[0]).save(tmp_path / "a.bmp")
    assert picture_details(tmp_path / "a.bmp")["voxel_size"][1:] == (12.5, 12.5)


@pytest.mark.parametrize(
    ("unit", "resolution", "size"),
    [
        ("\\u00C5", 0.025, (0.1, 4, 4)),
        ("\\u212B", 0.025, (0.1, 4, 4)),
        ("\\u00B5m", 250, (1000, 4, 4)),
        ("inch", 72, None),
        ("cm", 96 / 2.54, None),
        ("inch", 2540, (10_000, 10_000, 10_000)),
        ("pixel", 1, None),
    ],
)
def test_the_units_of_imagej(tmp_path, unit, resolution, size):
    header = {"metadata": {"axes": "ZYX", "unit": unit}, "resolution": (resolution, resolution)}
    tifffile.imwrite(tmp_path / "a.tif", PICTURE[[0, 0]], imagej=True, **header)
    assert opens_as(tmp_path / "a.tif", PICTURE[[0, 0]]).voxel_size == size
