"""Whole-slide files, packed by hand from OpenSlide's descriptions of the formats."""

import io
import re
import struct

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

TILE = 64


def smooth_colours(rows, columns, phase=0):
    """A picture that survives JPEG, and looks different when it is moved or turned."""
    y, x = np.mgrid[:rows, :columns]
    waves = [np.sin(x / 31 + phase), np.cos(y / 23 + phase), np.sin((x + 2 * y) / 47)]
    return (128 + 80 * np.stack(waves, -1)).astype("u1")


def _jpeg_2000_tiles(rgb, mode):
    for top in range(0, rgb.shape[0], TILE):
        for left in range(0, rgb.shape[1], TILE):
            tile = Image.fromarray(rgb).crop((left, top, left + TILE, top + TILE)).convert(mode)
            yield imagecodecs.jpeg2k_encode(np.asarray(tile), codecformat="j2k", mct=False)


def write_svs(path, planes, compression=7):
    """Write focal planes with a thumbnail, a level of a quarter the size, a label and a macro."""

    def write(pixels, text, **options):
        description = f"Aperio Image Library v12\r\n{text}"
        tiff.write(pixels, description=description, photometric="rgb", metadata=None, **options)

    def write_tiled(pixels, text):
        options = {"tile": (TILE, TILE), "compression": compression}
        if compression in (33003, 33005):
            options |= {"shape": pixels.shape, "dtype": "u1"}
            pixels = _jpeg_2000_tiles(pixels, "YCbCr" if compression == 33003 else "RGB")
        write(pixels, text, **options)

    with tifffile.TiffWriter(path) as tiff:
        for index, plane in enumerate(planes):
            write_tiled(plane, "scan|AppMag = 20|MPP = 0.4990")
            if index == 0:
                write(plane[::8, ::8], "thumbnail")
            write_tiled(plane[::4, ::4], "level")
        write(planes[0][:9, :9], "label 9x9", subfiletype=1)
        write(planes[0][:9, :20], "macro 20x9", subfiletype=9)
    return path


def write_ndpi(path, planes, gap=0):
    """Write planes, given by their focus in nanometres. `gap` empty bytes make the file large."""
    pages = [
        (plane[::step, ::step], 20 / step, focus, 20_000 // step)
        for focus, plane in planes.items()
        for step in (1, 2)
    ]
    pages.append((pages[0][0][:16, :64], -1, 0, 1))
    with path.open("wb") as file:
        file.write(b"II*\0" + bytes(8))
        link = 4
        file.seek(gap, io.SEEK_CUR)
        for page in pages:
            start, next_link = _write_ndpi_page(file, *page)
            file.seek(link)
            file.write(struct.pack("<Q", start))
            file.seek(0, io.SEEK_END)
            link = next_link
    return path


def _write_ndpi_page(file, pixels, magnification, focus, pixels_per_centimetre):
    def put(data):
        position = file.tell()
        file.write(data + bytes(len(data) % 2))
        return position

    buffer = io.BytesIO()
    options = {"quality": 95, "subsampling": 0, "restart_marker_blocks": 4}
    Image.fromarray(pixels).save(buffer, "JPEG", **options)
    jpeg = buffer.getvalue()
    scan = jpeg.index(b"\xff\xda") + 14
    starts = [scan] + [
        scan + found.end() for found in re.finditer(rb"\xff[\xd0-\xd7]", jpeg[scan:])
    ]
    resolution = struct.pack("<2I", pixels_per_centimetre, 1)
    tags = [
        (256, 4, 1, pixels.shape[1]),
        (257, 4, 1, pixels.shape[0]),
        (258, 3, 3, put(struct.pack("<3H", 8, 8, 8))),
        (259, 3, 1, 7),
        (262, 3, 1, 6),
        (271, 2, 10, put(b"Hamamatsu\0")),
        (273, 4, 1, put(jpeg)),
        (277, 3, 1, 3),
        (278, 4, 1, pixels.shape[0]),
        (279, 4, 1, len(jpeg)),
        (282, 5, 1, put(resolution)),
        (283, 5, 1, put(resolution)),
        (296, 3, 1, 3),
        (65420, 4, 1, 1),
        (65421, 11, 1, int.from_bytes(struct.pack(">f", magnification))),
        (65424, 9, 1, focus % 2**32),
        (65426, 4, len(starts), put(struct.pack(f"<{len(starts)}I", *starts))),
    ]
    entries = b"".join(struct.pack("<2H2I", *tag[:3], tag[3] % 2**32) for tag in tags)
    start = put(struct.pack("<H", len(tags)) + entries)
    link = put(bytes(8))
    put(b"".join(struct.pack("<I", tag[3] >> 32) for tag in tags))  # the values' upper halves
    return start, link
