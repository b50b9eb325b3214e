"""Raw tiles come back as a volume, and only what is needed is done, once."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_emgrad as eg
from napari_emgrad.alignment import Outcome, with_section_excluded
from napari_emgrad.cli import main
from napari_emgrad.jobs import Job
from napari_emgrad.simulate import LooseSections, neuropil_data

from support.raw import acquire, flicker, likeness, middle_of
from support.stacks import contents, save_slices

pytestmark = pytest.mark.slow


def neuropil(shape, flicker=0):
    return np.asarray(eg.Volume(neuropil_data(shape, flicker=flicker)))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assembled")
    acquire(folder / "raw", neuropil((8, 400, 400), flicker=1), grid=2, overlap=0.2, turn=30)
    before = contents(folder / "raw")
    reports = []
    result = eg.assemble(
        folder / "raw", folder / "a.zarr", progress=lambda *told: reports.append(told)
    )
    assert contents(folder / "raw") == before
    return folder, result, reports


@pytest.fixture
def again(finished, tmp_path, monkeypatch):
    """Works on the finished run in its own place, and puts that back afterwards."""
    folder = finished[0]
    shutil.copytree(folder, tmp_path / "saved", ignore=shutil.ignore_patterns("raw"))
    monkeypatch.chdir(folder)

    def run(name="a.zarr", **options):
        stages = set()
        progress = options.pop("progress", lambda stage, *_: stages.add(stage))
        result = eg.assemble("raw", name, progress=progress, **options)
        return result, {stage.split(", ")[1].split(":")[0] for stage in stages if ", " in stage}

    yield run
    for path in folder.iterdir():
        if path.name != "raw":
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    shutil.copytree(tmp_path / "saved", folder, dirs_exist_ok=True)


def test_turned_and_shaded_tiles_come_back_with_no_options(finished):
    _, result, _ = finished
    truth = middle_of(neuropil((8, 400, 400)), 200)
    middle = middle_of(result.volume, 200)
    assert likeness(middle) > likeness(truth) - 0.02
    assert flicker(middle) < flicker(truth) + 1
    assert (
        result.table["seam_mismatch"].max() < 0.1 < 2 < result.table["seam_mismatch_before"].mean()
    )
    expected = {"register": "shift", "lens": False, "flat_field": True, "align": "rigid"}
    assert expected.items() <= result.choices.items()
    assert "align: rigid. Neighbours are turned" in str(result)


def test_the_work_folder_holds_no_pixels(finished):
    folder, result, _ = finished
    kept = sum(path.stat().st_size for path in result.folder.rglob("*") if path.is_file())
    assert kept < np.prod(result.volume.shape) / 8
    names = {"raw", "a.zarr", "a-assembly", "a-report.html", "a-report.csv"}
    assert {path.name for path in folder.iterdir()} == names


def test_one_bar_covers_the_whole_job(finished):
    steps = [
        (stage, done / total) for stage, done, total in finished[2] if stage.startswith("Step")
    ]
    shares = [share for _, share in steps]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert {stage[:11] for stage, _ in steps} == {f"Step {number} of 5" for number in range(1, 6)}


def test_only_what_a_change_affects_is_done_again(finished, again):
    assert again()[1] == {"reporting"}
    with pytest.raises(eg.EmgradError, match="--overwrite"):
        again(align="shift")
    as_tiff, steps = again("a.tif")
    assert steps == {"deflickering", "writing", "reporting"}
    np.testing.assert_array_equal(as_tiff.volume, finished[1].volume)
    assert again(deflicker="none", overwrite=True)[1] == {"writing", "reporting"}
    assert again(align="rigid", overwrite=True)[1].isdisjoint({"registering", "aligning"})
    assert again(align="shift", overwrite=True)[1] & {"registering", "aligning"} == {"aligning"}


def test_corrections_are_used_and_kept(finished, again):
    work = finished[1].folder
    outcome = Outcome.open(work / "alignment")
    outcome.edited(partial(with_section_excluded, z=3, is_excluded=True), Job())
    result, steps = again(overwrite=True)
    assert steps == {"deflickering", "writing", "reporting"}
    assert not np.asarray(result.volume[3]).any()

    rows = (work / "tiles.csv").read_text().splitlines()
    (work / "tiles.csv").write_text("\n".join(rows[:-1]) + "\n")
    with pytest.warns(eg.EmgradWarning, match="kept as alignment-replaced-1"):
        assert again(overwrite=True)[1] & {"registering", "aligning"} == {"aligning"}
    with pytest.warns(eg.EmgradWarning, match="kept as tiles-kept-1"):
        again(overwrite=True, match_brightness=False)


def test_the_saved_choices_repeat_the_run(finished, again):
    file = finished[1].folder / "choices.json"
    assert json.loads(file.read_text())["align"] == "rigid"
    assert main(["assemble", "raw", "b.zarr", "--choices", str(file)]) == 0
    np.testing.assert_array_equal(eg.open_volume("b.zarr"), finished[1].volume)


@pytest.mark.filterwarnings("ignore:.*(work so far is kept|Resuming)")
def test_an_interrupted_run_goes_on(finished, again):
    def stop_in(step):
        def progress(stage, *_):
            if step in stage:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            again("b.zarr", progress=progress)

    stop_in("Pass 2")
    stop_in("writing: Writing")
    with pytest.warns(eg.EmgradWarning, match="Resuming"):
        result, steps = again("b.zarr")
    assert steps.isdisjoint({"registering", "aligning"})
    np.testing.assert_array_equal(result.volume, finished[1].volume)


def test_a_preview_is_what_will_be_written(finished, again):
    preview, steps = again(preview=True)
    assert steps == {"deflickering"}
    np.testing.assert_array_equal(preview.volume, finished[1].volume)


def test_a_trial_takes_only_its_part_of_the_tiles(again):
    trial, _ = again("t.zarr", sections="2:5", box=((0, 150), (0, 400)), align="none")
    assert trial.volume.shape == (3, 150, 400)
    assert trial.table["section"].tolist() == [2, 3, 4]
    assert len((trial.folder / "tiles.csv").read_text().splitlines()) == 1 + 3 * 2


def test_a_stack_that_needs_nothing_is_left_as_it_is(tmp_path):
    stack = neuropil((12, 400, 400))
    result = eg.assemble(save_slices(tmp_path / "in", stack), tmp_path / "a.tif")
    np.testing.assert_array_equal(result.volume, stack)
    assert (result.choices["register"], result.choices["align"]) == ("none", "none")
    assert str(result).startswith("Nothing unusual")


def test_tiles_that_lie_right_are_left_as_they_are(tmp_path):
    eg.simulate_archive(
        tmp_path / "in", sections=2, grid=(2, 2), tile_size=200, jitter=0, rotation=0
    )
    result = eg.assemble(tmp_path / "in", tmp_path / "a.tif", align="none", deflicker="none")
    np.testing.assert_array_equal(result.volume, eg.open_volume(tmp_path / "in"))
    assert result.choices["register"] == "none"


def test_block_faces_are_only_shifted_and_bent_sections_are_bent(tmp_path):
    stack = neuropil((12, 260, 260))
    moves = np.random.default_rng(0).integers(0, 20, (12, 2))
    jittering = np.array(
        [each[y : y + 240, x : x + 240] for each, (y, x) in zip(stack, moves, strict=True)]
    )
    assert eg.assemble(jittering, tmp_path / "a.tif").choices["align"] == "shift"

    folder = save_slices(tmp_path / "in", LooseSections((8, 400, 400), bend=5).read_all(Job()))
    trial = eg.assemble(folder, tmp_path / "b.tif", sections=(1, 7))
    assert trial.choices["align"] == "elastic"
    assert trial.table["file"].tolist() == [f"s{z}.tif" for z in range(1, 7)]
    assert not list(trial.folder.rglob("*.zarr"))


def test_bad_sections_are_flagged_and_no_others(tmp_path):
    stack = neuropil((20, 400, 400), flicker=1)
    stack[4] = ndimage.gaussian_filter(stack[4], 2)
    stack[9] = np.random.default_rng(0).normal(180, 3, stack.shape[1:])
    stack[14] = stack[13]
    stack[17, :200, :200] = ndimage.gaussian_filter(stack[17, :200, :200], 4)
    table = eg.assemble(stack, tmp_path / "a.zarr").table
    flagged = table[table["needs_a_look"]].set_index("section")["findings"]
    found = {4: "out of focus", 9: "blank", 14: "doubled", 17: "partly out of focus"}
    assert {z: flagged[z].split(", ")[0] for z in found} == found
    assert set(flagged.index) - set(found) <= {15}  # It follows the doubled one, after a gap.


def test_channels_are_assembled_alike(tmp_path):
    stack = LooseSections((4, 300, 300), turn=20).read_all(Job())
    metadata = {"axes": "CZYX", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(path := tmp_path / "in.ome.tif", [255 - stack, stack], metadata=metadata)
    volume = eg.assemble(path, tmp_path / "a.zarr", channel="b", deflicker="none").volume
    assert volume.channel_names == ("a", "b")
    np.testing.assert_allclose(middle_of(volume, 100).sum(axis=-1), 255, atol=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "wobbly"}, "align must be one of auto, none"),
        ({"sections": "7"}, "a start and a higher stop"),
        ({"sections": (50, 60)}, "has the sections 0:2"),
        ({"box": "0:5"}, "rows and columns"),
        ({"deflicker": -1}, "above 0"),
        ({"choices": "absent.json"}, "no choices.json"),
        ({"channel": "GFP"}, "no channels"),
    ],
)
def test_a_bad_choice_is_named_and_leaves_nothing(tmp_path, options, message):
    with pytest.raises(eg.EmgradError, match=message):
        eg.assemble(np.zeros((2, 40, 40), "u1"), tmp_path / "a.tif", **options)
    assert not list(tmp_path.iterdir())


def test_a_missing_tile_stops_it_before_any_work(tmp_path):
    eg.simulate_archive(tmp_path / "in", sections=2, grid=(1, 2), tile_size=100)
    next((tmp_path / "in").rglob("*.tif")).unlink()
    with pytest.raises(eg.EmgradError, match="--allow-holes"):
        eg.assemble(tmp_path / "in", tmp_path / "a.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_kasthuri_comes_back_at_least_as_well_aligned_as_it_was_published(kasthuri, tmp_path):
    published = np.asarray(eg.open_volume(kasthuri)[28:38, 162:862, 162:862])
    acquire(tmp_path / "raw", published, grid=2, seed=1)
    result = eg.assemble(tmp_path / "raw", tmp_path / "a.zarr")
    middle = middle_of(result.volume, 400)
    assert likeness(middle) > likeness(middle_of(published, 400))
    assert flicker(middle) < 2 < 10 < flicker(published)
    assert result.table["seam_mismatch"].max() < 0.1
    assert "doubled" in result.table["findings"][34 - 28]
