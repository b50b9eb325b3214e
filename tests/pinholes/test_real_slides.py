"""Slides with labels, bubbles, damaged holes and several sections, all planted."""

from dataclasses import replace

import imagecodecs
import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.pinholes import propose_order, read_order
from napari_emgrad.pinholes._hole import measure
from napari_emgrad.simulate import Slides

from support.slides import CLEAN, Score, accepted, marks_of, place_of, seeds_of

SERIES = Slides(6, shape=(440, 660), radius=0.01, decoys=8, flips=0, **CLEAN)


@pytest.fixture(scope="module")
def slides():
    return list(SERIES)


def save(folder, name, pixels):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(imagecodecs.jpeg8_encode(pixels.astype("u1"), 92))


@pytest.mark.parametrize("damage", ["oval", "shrunken", "cleft", "bubble"])
def test_a_damaged_hole_keeps_its_centre(damage):
    y, x = np.indices((90, 90)) - 44.7
    outside = np.hypot(y, x / (1.8 if damage == "oval" else 1)) - (
        4.5 if damage == "shrunken" else 8
    )
    if damage == "cleft":
        outside = np.minimum(outside, 3 - y)
    light = 220 - 80 * np.clip(outside + 0.5, 0, 1)
    if damage == "bubble":
        light *= np.clip(abs(np.hypot(y - 33, x) - 30) / 3, 0.25, 1)
    (hole,) = measure(light.astype("u1")[..., None], np.array([42, 47]), 8, -1).holes
    assert tuple(hole.centre) == pytest.approx((44.7, 44.7), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("fitting", ["label", "sticker", "holder"])
def test_a_label_or_a_holder_is_no_tissue(slides, tmp_path, fitting):
    for slide in slides:
        pixels = np.pad(slide.pixels, ((0, 40), (0, 150), (0, 0)), "edge").astype(float)
        if fitting == "holder":
            pixels[-25:] = pixels[:, -30:] = 15
        else:
            pixels[np.s_[:, -120:] if fitting == "label" else np.s_[60:-60, -130:-20]] *= 0.6
        save(tmp_path / "scans", slide.name, pixels)
    result = eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds_of(slides))
    assert result.flagged == {}
    assert Score().add(slides, accepted(tmp_path / "out"), 6.6) == Score(12, 12, 0)
    assert eg.open_volume(result.path).shape[2] < 450


@pytest.mark.slow
def test_a_seed_under_a_bubble_is_questioned_and_centred_again(slides, tmp_path):
    for z, slide in enumerate(slides):
        y, x = np.indices(slide.pixels.shape[:2]) - slide.pins[0][:, None, None]
        ring = np.clip(abs(np.hypot(y - 30, x) - 29) / 2, 0.2, 1)[..., None]
        save(tmp_path / "scans", slide.name, slide.pixels * (ring if z == 3 else 1))
    seeds = seeds_of(slides, off=(-3, 0))
    with pytest.warns(eg.EmgradWarning, match="hole 1 has a radius of .* centred again"):
        eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds)
    eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds)
    assert Score().add(slides, accepted(tmp_path / "out"), 6.6) == Score(12, 12, 0)


@pytest.fixture
def crowded(slides, tmp_path):
    """Three slides of two sections, and the sections with their holes' places on the slide."""
    placed = []
    for number in range(3):
        halves = []
        for side, slide in enumerate(slides[2 * number :][:2]):
            pixels = slide.pixels[:425, :640]
            halves.append(
                np.where(
                    pixels.min(axis=2, keepdims=True) > np.median(pixels) - 25,
                    225,
                    pixels * (225 / np.median(pixels)),
                )
            )
            placed.append(
                replace(slide, name=f"s{number}.jpg", pins=slide.pins + np.array([0, 640 * side]))
            )
        save(tmp_path / "slides", f"s{number}.jpg", np.hstack(halves))
    return tmp_path / "slides", tmp_path / "out", placed


@pytest.mark.slow
@pytest.mark.parametrize("one_piece", [False, True])
def test_no_hole_is_accepted_on_a_slide_of_several_sections(crowded, one_piece):
    scans, out, placed = crowded
    with pytest.warns(eg.EmgradWarning, match="--split"):
        result = eg.align_sections(scans, out, seeds=seeds_of(placed), one_piece=one_piece)
    assert list(result.flagged) == ["s0.jpg", "s2.jpg"]
    assert {name for name, _ in accepted(out)} == {"s1.jpg"}


@pytest.mark.slow
def test_slides_are_split_in_the_order_that_was_confirmed(crowded, capsys):
    scans, out, placed = crowded
    before = [path.read_bytes() for path in sorted(scans.iterdir())]
    assert main(["align", str(scans), str(out), "--split"]) == 0
    assert "Found 6 sections" in capsys.readouterr().out
    assert (out / "order/s1.jpg.png").exists()
    table = out / "order.csv"
    table.write_text(table.read_text().replace("\n1,", "\n9,").replace("\n2,", "\n,"))
    assert eg.align_sections(scans, out, seeds=seeds_of(placed), order=table).flagged == {}
    cuts = read_order(table, sorted(scans.iterdir()))
    for number, (cut, z) in enumerate(zip(cuts, (2, 3, 4, 5, 0), strict=True), 1):
        found = place_of(marks_of(out)[f"{number:04}_{cut.slide.stem}.tif", 1])
        assert found + np.array([cut.top, cut.left]) == pytest.approx(placed[z].pins[0], abs=1)
    assert eg.open_volume(out).shape[0] == 5
    assert [path.read_bytes() for path in sorted(scans.iterdir())] == before
    propose_order(scans, out)
    confirmed = out / "order-kept-1.csv"
    assert "\n9," in confirmed.read_text()

    sections = {path: path.read_bytes() for path in (out / "sections").iterdir()}
    for order, message in ((table, "would get another number"), (None, "with --order")):
        with pytest.raises(eg.EmgradError, match=message):
            eg.align_sections(scans, out, order=order)
    assert {path: path.read_bytes() for path in (out / "sections").iterdir()} == sections

    save(scans, "s3.jpg", imagecodecs.imread(scans / "s2.jpg"))
    save(scans, "s2.jpg", np.roll(imagecodecs.imread(scans / "s2.jpg"), 100, axis=1))
    with pytest.warns(eg.EmgradWarning) as caught:
        eg.align_sections(scans, out, order=confirmed)
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(words in notes for words in ("left out: s3.jpg", "cut again", "not hold all"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,s0.jpg,0,0,99,99", "given twice"),
        ("2,other.jpg,0,0,99,99", "not one of the slides"),
        ("2,s0.jpg,400,0,99,99", "within the slide"),
        ("#DIV/0!,s0.jpg,0,0,99,99", "line 3: order"),
        ("2,s0.jpg,0,1.275,99,99", "whole pixels"),
        ("2,s1.jpg,3,0,99,99", "nearly the box of number 1"),
        (",s0.jpg,0,0,99,99", "at least two"),
    ],
)
def test_a_faulty_order_is_named(crowded, tmp_path, row, message):
    table = tmp_path / "order.csv"
    table.write_text(f"order,file,top,left,height,width\n1,s1.jpg,0,0,99,99\n{row}\n")
    with pytest.raises(eg.EmgradError, match=message):
        eg.align_sections(*crowded[:2], order=table)
