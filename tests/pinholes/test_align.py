"""Whole series with planted holes."""

import json
import shutil

import imagecodecs
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.pinholes import _tracker
from napari_emgrad.simulate import Slides

from support import STORED
from support.slides import (
    CLEAN,
    Score,
    accepted,
    error_of,
    marks_of,
    matrix_of,
    place_of,
    real_tissue,
    rows_of,
    seeds_of,
)

SMALL = {"shape": (440, 660), "radius": 0.007, "decoys": 20}
FATES = {(1, 0): "lost", (2, 0): "lost", (2, 1): "lost", (6, 0): "torn", (7, 1): "touching"}
SERIES = Slides(9, seed=3, flips=0.4, fates=FATES, **SMALL, **CLEAN)


def errors(out, slides, series):
    seed = slides[series.middle]
    return {
        (int(row["section"]), piece): error_of(
            matrix_of(row), slides[int(row["section"])], seed, series._span, piece
        )
        for row in rows_of(out / "tiles.csv")
        for piece in [int(row.get("mask", "1.png")[-5]) - 1]
    }


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    slides = SERIES.save(folder / "scans")
    return (
        folder,
        slides,
        eg.align_sections(folder / "scans", folder / "out", seeds=seeds_of(slides)),
    )


@pytest.fixture
def copied(done, tmp_path):
    shutil.copytree(done[0], tmp_path, dirs_exist_ok=True)
    return tmp_path / "scans", tmp_path / "out", done[1]


@pytest.fixture
def loads(monkeypatch):
    names, load = [], _tracker._load
    monkeypatch.setattr(_tracker, "_load", lambda p, r: names.append(p.name) or load(p, r))
    return names


@pytest.mark.slow
def test_every_hole_is_found_and_each_lost_one_is_rejected_with_a_reason(done):
    folder, slides, result = done
    assert Score().add(slides, accepted(folder / "out"), 4.6) == Score(15, 15, 0)
    marks = marks_of(folder / "out")
    assert [marks[slides[z].name, 1]["status"] for z in (1, 3, 4)] == ["rejected", "found", "seed"]
    assert float(marks[slides[3].name, 1]["confidence"]) > 0.99
    assert list(result.flagged) == [slides[1].name, slides[2].name]
    assert marks[slides[1].name, 1]["reason"] == "wrong place, size or spacing"
    statuses = [row["status"] for row in rows_of(result.path)]
    assert statuses == ["aligned", "partial", "proposed", *["aligned"] * 6]


@pytest.mark.slow
def test_sections_land_on_the_seed_also_when_face_down_or_short_of_holes(done):
    folder, slides, _ = done
    misses = errors(folder / "out", slides, SERIES)
    assert max(miss for (z, _), miss in misses.items() if z not in (1, 2)) < 0.4
    assert max(misses[1, 0], misses[2, 0]) < 1.5
    down = [np.linalg.det(slide.matrices[0]) < 0 for slide in slides]
    assert any(down)
    assert [marks_of(folder / "out")[s.name, 1]["face_down"] == "yes" for s in slides] == down


def test_the_volume_is_the_scans_in_colour_cropped_to_the_tissue(done, tmp_path):
    folder, slides, result = done
    volume = eg.open_volume(result.path)
    voxels, (_, top, left) = np.asarray(volume), volume.origin
    scan = imagecodecs.imread(folder / "scans" / slides[4].name)
    box = np.s_[top : top + volume.shape[1], left : left + volume.shape[2]]
    assert (voxels[4] == scan[box]).all()
    stained = ndimage.binary_opening(scan[..., 2].astype(int) - scan[..., 1] > 15)
    assert stained[box].sum() == stained.sum() > 0.55 * stained[box].size
    y, x = np.rint(slides[4].pins[1] - (top, left)).astype(int)
    assert (voxels[:, y, x, 1] > 175).tolist() == [z != 2 for z in range(9)]
    eg.write_volume(volume, tmp_path / "a.ome.zarr")
    assert (np.asarray(eg.open_volume(tmp_path / "a.ome.zarr")) == volume.levels[0]).all()
    eg.write_volume(volume, tmp_path / "tiles.csv")
    assert eg.open_volume(tmp_path / "tiles.csv").origin == volume.origin
    assert imagecodecs.imread(folder / "out/residuals.png").std() > 10


def test_imod_transforms_take_each_hole_to_the_one_before_and_to_the_volume(done):
    folder, slides, result = done
    volume = eg.open_volume(result.path)
    sizes = [imagecodecs.imread(folder / "scans" / slide.name).shape[:2] for slide in slides]

    def centred(points, size):
        return (points - np.subtract(size, 1) / 2)[:, ::-1] * (1, -1)

    def applied(line, z):
        return centred(slides[z].pins, sizes[z]) @ line[:4].reshape(2, 2).T + line[4:]

    xf, xg = (np.loadtxt(folder / f"out/sections.{suffix}") for suffix in ("xf", "xg"))
    assert xf[0].tolist() == [1, 0, 0, 1, 0, 0]
    in_volume = centred(slides[4].pins - volume.origin[1:], volume.shape[1:3])
    for z in range(4, 9):
        assert abs(applied(xg[z], z) - in_volume).max() < 0.6
        assert abs(applied(xf[z], z) - centred(slides[z - 1].pins, sizes[z - 1])).max() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"dark_field": True}, {"decoys": 0}, {"drift": 0.02}, {"lost": 0.35}, {"pins": 3}],
    ids=str,
)
def test_among_decoys_and_damage_no_wrong_hole_is_accepted(tmp_path, options):
    series = Slides(16, seed=1, **(SMALL | options))
    slides = series.save(tmp_path / "scans")
    eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds_of(slides))
    score = Score().add(slides, accepted(tmp_path / "out"), 4.6)
    assert score.wrong == 0
    assert score.found >= 0.9 * score.present


def test_a_vessel_beside_a_lost_hole_is_not_taken_for_it(tmp_path):
    class Crowded(Slides):
        def _vessel(self, pins, random):
            path = super()._vessel(pins, random)
            if not planted:
                planted.append(True)
                path = [(*pins[0] + (12, 4), 4.6)] * len(path)
            return path

    planted = []
    lost = {(z, 0): "lost" for z in (0, 1, 2, 5)}
    slides = Crowded(7, fates=lost, **SMALL, **CLEAN).save(tmp_path / "scans")
    eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds_of(slides))
    assert Score().add(slides, accepted(tmp_path / "out"), 4.6) == Score(10, 10, 0)


@pytest.mark.parametrize("name", ["histo-glt-mouse-s049-099", "histo-nissl-mouse-281-320"])
def test_holes_punched_into_real_sections(shared, tmp_path, name):
    tissue = real_tissue(shared / "data" / name)[:21]
    slides = Slides(len(tissue), tissue=tissue.__getitem__).save(tmp_path / "scans")
    eg.align_sections(tmp_path / "scans", tmp_path / "out", seeds=seeds_of(slides))
    score = Score().add(slides, accepted(tmp_path / "out"), 5.6)
    assert score.wrong == 0
    assert score.found >= 0.85 * score.present


@pytest.mark.slow
@pytest.mark.parametrize(("model", "pins"), [("similarity", 2), ("affine", 3)])
def test_other_models_take_up_a_change_of_scale(tmp_path, model, pins):
    series = Slides(5, stretch=0.05, pins=pins, **SMALL, **CLEAN)
    slides, scans, out = series.save(tmp_path / "scans"), tmp_path / "scans", tmp_path / "out"
    eg.align_sections(scans, out, seeds=seeds_of(slides), model=model)
    assert max(errors(out, slides, series).values()) < 0.6
    eg.align_sections(scans, out, model="rigid")
    assert max(errors(out, slides, series).values()) > 2
    areas = [abs(np.linalg.det(matrix_of(row))) for row in rows_of(out / "tiles.csv")]
    assert areas == pytest.approx([1] * 5)


def test_affine_with_two_holes_says_that_it_is_a_similarity(copied):
    with pytest.warns(eg.EmgradWarning, match="three holes"):
        eg.align_sections(*copied[:2], model="affine")


@pytest.mark.slow
def test_each_piece_is_aligned_by_its_own_hole_or_outline(tmp_path):
    series = Slides(7, pieces=True, flips=0, turn=30, **CLEAN)
    slides, out = series.save(tmp_path / "scans"), tmp_path / "out"
    with pytest.warns(eg.EmgradWarning, match="3 pieces"):
        result = eg.align_sections(tmp_path / "scans", out, seeds=seeds_of(slides))
    misses = errors(out, slides, series)
    assert len(misses) == 21
    assert max(misses.values()) < 2
    assert len(result.flagged) <= 1
    assert all("piece 3 has no hole" in reason for reason in result.flagged.values())
    voxels = np.asarray(eg.open_volume(result.path)).astype(int)
    stained = voxels[..., 2] - voxels[..., 1] > 12
    assert (stained & stained[3]).sum(axis=(1, 2)).min() > 0.88 * stained[3].sum()
    assert np.loadtxt(out / "piece3.xg").shape == (7, 6)
    eg.align_sections(tmp_path / "scans", out, one_piece=True)
    assert "mask" not in rows_of(result.path)[0]


def test_grey_sixteen_bit_tiffs(done, tmp_path):
    for slide in done[1][3:6]:
        grey = imagecodecs.imread(done[0] / "scans" / slide.name)[..., 1].astype("u2") * 16
        tifffile.imwrite(tmp_path / f"{slide.name}.tif", grey)
    seeds = [(f"{name}.TIF", *rest) for name, *rest in seeds_of(done[1])]
    result = eg.align_sections(tmp_path, tmp_path / "out", seeds=seeds)
    assert (result.flagged, eg.open_volume(result.path).dtype) == ({}, "u2")


def test_a_small_search_radius_rejects_what_is_further_off(copied):
    scans, out, slides = copied
    assert (
        "within 1 pixels" in eg.align_sections(scans, out, search_radius=1).flagged[slides[1].name]
    )


def test_a_finished_alignment_is_resumed_without_tracking(copied, loads):
    scans, out, slides = copied
    before = (out / "tiles.csv").read_bytes()
    eg.align_sections(scans, out, seeds=seeds_of(slides))
    assert (loads, (out / "tiles.csv").read_bytes()) == ([], before)


def test_a_cancelled_run_goes_on_where_it_stopped(copied, loads):
    scans, out, slides = copied
    expected = accepted(out)

    def stop(stage, done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eg.align_sections(scans, out, seeds=seeds_of(slides), overwrite=True, progress=stop)
    assert len(marks_of(out)) == 12
    loads.clear()
    eg.align_sections(scans, out)
    assert len(set(loads)) == 3
    assert accepted(out).keys() == expected.keys()


def test_a_position_typed_into_the_log_is_kept_and_used(copied):
    scans, out, slides = copied
    y, x = slides[1].pins[0].round(2)
    lines = (out / "marks.csv").read_text().splitlines()
    lines[3] = f"{slides[1].name},1,{y},{x},manual"
    (out / "marks.csv").write_text("\n".join(lines))
    for options in ({}, {"search_radius": 30}):  # the second tracks everything again
        assert list(eg.align_sections(scans, out, **options).flagged) == [slides[2].name]
        row = marks_of(out)[slides[1].name, 1]
        assert (row["status"], *place_of(row)) == ("manual", y, x)


@pytest.mark.slow
def test_clicks_in_one_section_bring_back_a_run_of_rejected_sections(tmp_path):
    class Bent(Slides):
        """From section 6 on, the first hole is somewhere else."""

        def _mount(self, z, tissue, gaps, random):
            if z >= 6:
                y, x, radius = gaps[-2]
                gaps[-2] = (y + 55, x, radius)
            return super()._mount(z, tissue, gaps, random)

        def __iter__(self):
            for z, slide in enumerate(super().__iter__()):
                if z >= 6:
                    slide.pins[0] += slide.matrices[0][:2, :2] @ (55, 0)
                yield slide

    slides = Bent(10, **SMALL, **CLEAN).save(scans := tmp_path / "scans")
    assert len(eg.align_sections(scans, tmp_path / "out", seeds=seeds_of(slides)).flagged) == 4
    click = [(slides[8].name, pin + 1, *slides[8].pins[pin]) for pin in (0, 1)]
    assert eg.align_sections(scans, tmp_path / "out", seeds=click).flagged == {}
    assert Score().add(slides, accepted(tmp_path / "out"), 4.6) == Score(20, 20, 0)


def test_unreadable_and_blank_scans_are_passed_over_and_tried_again(copied):
    scans, out, slides = copied
    whole = (scans / slides[5].name).read_bytes()
    (scans / slides[5].name).write_bytes(whole[:5000])
    (scans / slides[6].name).write_bytes(imagecodecs.jpeg8_encode(np.full((440, 660), 220, "u1")))
    with pytest.warns(eg.EmgradWarning, match="truncated|no tissue"):
        result = eg.align_sections(scans, out, seeds=seeds_of(slides), overwrite=True)
    assert "truncated" in result.flagged[slides[5].name]
    assert [int(row["section"]) for row in rows_of(result.path)] == [0, 1, 2, 3, 4, 7, 8]
    assert marks_of(out)[slides[7].name, 1]["status"] == "found"
    (scans / slides[5].name).write_bytes(whole)
    with pytest.warns(eg.EmgradWarning, match="no tissue"):
        assert slides[5].name not in eg.align_sections(scans, out).flagged


def test_the_command_keeps_the_good_seeds_and_names_each_bad_one(copied, capsys):
    scans, out, slides = copied
    rows = [(name, f"={mark}", y, x) for name, mark, y, x in seeds_of(slides)]
    rows += [("nowhere.jpg", 1, 5, 5), (slides[4].name, 3, 9, 9), (slides[3].name, 7, 99, 99)]
    seeds, out = scans.parent / "seeds.csv", scans.parent / "new"
    seeds.write_text("file,mark,y,x\n" + "".join("{},{},{},{}\n".format(*row) for row in rows))
    assert main(["align", str(scans), str(out), "--seeds", str(seeds)]) == 1
    said = capsys.readouterr().err
    assert "line 4: nowhere.jpg is not one of the scans" in said
    assert "on the background" in said
    assert "hole 7 is not among" in said
    assert {row["mark"] for row in rows_of(out / "marks.csv")} == {"'=1", "'=2"}
    assert main(["align", str(scans), str(out), "--seeds", str(out / "marks.csv")]) == 0
    assert "2 of 9 sections need a look" in capsys.readouterr().out


def test_nothing_of_the_user_is_replaced(copied):
    scans, out, slides = copied
    with pytest.raises(eg.EmgradError, match="holds the scans"):
        eg.align_sections(scans, scans, seeds=seeds_of(slides), overwrite=True)
    (scans / slides[4].name).unlink()
    with pytest.raises(eg.EmgradError, match="holds clicks in section_0004"):
        eg.align_sections(scans, out)
    (out / "alignment.json").write_text(json.dumps({"version": 3}))
    with pytest.raises(eg.EmgradError, match="later napari-emgrad"):
        eg.align_sections(scans, out)
    (out / "alignment.json").unlink()
    with pytest.raises(eg.EmgradError, match="--overwrite"):
        eg.align_sections(scans, out, seeds=seeds_of(slides))


def test_a_stored_alignment_opens_whole(tmp_path, loads):
    shutil.copytree(STORED / "stored-alignment", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    marks, volume = rows_of(out / "marks.csv"), eg.open_volume(out)
    voxels = np.asarray(volume)
    assert {row["status"] for row in marks} == {"seed", "found", "manual", "rejected"}
    assert eg.align_sections(tmp_path / "scans", out).flagged == {}
    assert (loads, rows_of(out / "marks.csv")) == ([], marks)
    assert abs(np.asarray(eg.open_volume(out)).astype(int) - voxels).max() <= 1


@pytest.mark.parametrize("crop", ["0,0,5,0", "0.5,0,5,5"])
def test_a_faulty_crop_is_named(tmp_path, crop):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((9, 9), "u1"))
    header = "path,section,y,x,crop_y,crop_x,crop_height,crop_width"
    (tmp_path / "tiles.csv").write_text(f"{header}\na.tif,0,0,0,{crop}\n")
    with pytest.raises(eg.EmgradError, match="line 2: the crop"):
        eg.open_volume(tmp_path)
