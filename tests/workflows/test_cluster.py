"""The same jobs on a real cluster of processes, on loopback."""

import os
import threading
from collections import Counter

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.formats import _pyramid_passes, _zarr_writer
from napari_emgrad.jobs import Job, _cluster
from napari_emgrad.volume import FillingSource, RawArray, VolumeData

from support.archives import mosaic
from support.jobs import COMMANDS, arguments, assert_same, make_inputs

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    make_inputs(folder := tmp_path_factory.mktemp("inputs"))
    return folder


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "local_directory": str(tmp_path_factory.mktemp("dask"))}
    options["env"] = {"EMGRAD_CACHE": str(tmp_path_factory.mktemp("workers"))}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def traffic(client, monkeypatch):
    """The bytes read here, and the bytes and tasks that go to and from the workers."""
    client.wait_for_workers(2)
    monkeypatch.setattr(_pyramid_passes, "_SHARD_BYTES", 2**19)
    counts, read_into, run = Counter(), RawArray.read_into, _cluster.Cluster.run

    def counted_read(array, box, out):
        counts["read here"] += out.nbytes
        read_into(array, box, out)

    def counted_run(cluster, task, items, *rest):
        def sent():
            for item in items:
                counts["in flight"] += 1
                counts["most in flight"] = max(counts["most in flight"], counts["in flight"])
                yield item

        counts["largest message"] = max(counts["largest message"], len(_cluster.pack(task)))
        for outcome in run(cluster, task, sent(), *rest):
            counts.update({"in flight": -1, "tasks": 1})
            counts["largest message"] = max(counts["largest message"], len(repr(outcome)))
            yield outcome

    monkeypatch.setattr(RawArray, "read_into", counted_read)
    monkeypatch.setattr(_cluster.Cluster, "run", counted_run)
    return counts


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"weighted filter", "convert tiles"}))
def test_the_result_is_that_of_one_machine(client, traffic, inputs, tmp_path, name, capsys):
    here, expected = arguments(name, inputs, tmp_path / "here")
    there, output = arguments(name, inputs, tmp_path / "there")
    assert main(here) == 0
    summary = capsys.readouterr().out.splitlines()[1:]
    traffic.clear()
    assert main([*there, "--scheduler", client.scheduler.address]) == 0
    assert traffic["tasks"] >= 4
    assert traffic["most in flight"] <= 4
    if name not in ("multigrid", "filter", "align"):  # which solve here
        assert max(traffic["read here"], traffic["largest message"]) < 200_000
    assert capsys.readouterr().out.splitlines()[1:] == summary
    assert_same(output, expected)
    assert list(output.parent.iterdir()) == [output]


@pytest.mark.parametrize("stage", ["Transforming", "Writing"])
def test_a_worker_may_be_killed(client, traffic, inputs, tmp_path, monkeypatch, stage):
    here, expected = arguments("exact", inputs, tmp_path / "here")
    there, output = arguments("exact", inputs, tmp_path / "there")
    assert main(here) == 0
    victims, report = list(client.run(os.getpid).values())[:1], Job.report

    def kill(job, now, done, total):
        if now == stage and done and victims:
            os.kill(victims.pop(), 9)
        report(job, now, done, total)

    monkeypatch.setattr(Job, "report", kill)
    assert main([*there, "--scheduler", client.scheduler.address]) == 0
    assert not victims
    assert_same(output, expected)


def test_work_begun_here_is_resumed_there(client, traffic, inputs, tmp_path, monkeypatch, capsys):
    here, expected = arguments("fast", inputs, tmp_path / "here")
    there, output = arguments("fast", inputs, tmp_path / "there")
    assert main(here) == 0

    def stop(job, stage, done, total):
        if stage == "Diffusing" and not job.cluster:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "report", stop)
    assert [main(there), main([*there, "--scheduler", client.scheduler.address])] == [130, 0]
    assert "Resuming" in capsys.readouterr().err
    assert_same(output, expected)


def test_functions_use_an_active_client_for_what_is_on_disk(client, traffic, inputs, tmp_path):
    tiles = eg.open_volume(inputs / "tiles")
    images = [eg.open_volume(inputs / name) for name in ("truth.ome.zarr", "prediction.npy")]
    options = {"match_brightness": True, "align_sections": True}

    def everything(folder):
        tasks = [traffic["tasks"]]
        eg.write_volume(clean := eg.deflicker(tiles), folder / "clean.zarr")
        tasks.append(traffic["tasks"])
        listed = eg.register_archive(tiles, folder, **options).path.read_text()
        tasks.append(traffic["tasks"])
        found = eg.find_critical(*images)
        tasks.append(traffic["tasks"])
        np.asarray(eg.deflicker(np.ones((3, 9, 9))))
        lazy = np.asarray(clean), np.asarray(found.labels), found.table.to_numpy()
        return (listed, clean.clipped_share, *lazy), np.diff([*tasks, traffic["tasks"]]) > 0

    expected, _ = everything(tmp_path / "here")
    with distributed.Client(client.scheduler.address):
        results, spread = everything(tmp_path / "there")
    assert spread.tolist() == [True, True, True, False]
    np.testing.assert_equal(results, expected)
    assert_same(tmp_path / "there/clean.zarr", tmp_path / "here/clean.zarr")


def test_dask_can_compute_on_the_levels_there(client, inputs):
    tiles = eg.open_volume(inputs / "tiles")
    for volume in (tiles, eg.deflicker(tiles), eg.open_volume(inputs / "truth.ome.zarr")):
        part = volume.levels[-1][1:, 20:]
        assert part.sum().compute(scheduler=client) == np.asarray(part).sum()


def test_what_workers_meet_is_told_here(client, tmp_path, capsys):
    mosaic(tmp_path / "tiles", suffix=".png")
    spoilt = tmp_path / "tiles/t1_0_1.png"
    spoilt.write_bytes(spoilt.read_bytes()[:200] + bytes(3000) + spoilt.read_bytes()[3200:])
    on = ["--scheduler", client.scheduler.address]
    command = ["convert", str(tmp_path / "tiles"), str(tmp_path / "out.zarr"), *on]
    register = ["register", str(tmp_path / "tiles"), str(tmp_path / "registered"), *on]
    for words, status in ((command, 1), ([*command, "--allow-holes"], 0), (register, 0)):
        assert main(words) == status
        assert spoilt.name in capsys.readouterr().err
    np.save(tmp_path / "bad.npy", np.full((4, 9, 9), -1))
    assert main(["critical", *[str(tmp_path / "bad.npy")] * 2, str(tmp_path / "c"), *on]) == 1
    assert "negative value" in capsys.readouterr().err


def test_what_cannot_work_is_named(client, inputs, tmp_path, monkeypatch):
    volume, out = eg.open_volume(inputs / "tiles"), tmp_path / "out.zarr"
    with pytest.raises(eg.EmgradError, match="held by this process"):
        eg.write_volume(np.ones((2, 9, 9)), out, scheduler=client)
    with pytest.raises(eg.EmgradError, match="no dask scheduler"):
        eg.write_volume(volume, out, scheduler="nonsense://127.0.0.1")
    monkeypatch.setattr(_cluster, "_inspect", lambda probe: (eg.__version__, False))
    with pytest.raises(eg.EmgradError, match="cannot see"):
        eg.write_volume(volume, out, scheduler=client)
    assert not list(tmp_path.iterdir())
    with distributed.Client(client.scheduler.address), pytest.warns(match="here instead"):
        eg.write_volume(volume, out)
    np.testing.assert_array_equal(eg.open_volume(out), volume)


@pytest.mark.parametrize("format", ["ome-zarr", "ome-zarr-0.4"])
def test_no_two_tasks_write_one_file(tmp_path, monkeypatch, format):
    class Ones(FillingSource):
        def read_into(self, box, out):
            out[...] = 1

    writers, current = {}, threading.local()
    call, store = _pyramid_passes._Pass.__call__, _zarr_writer._store

    def traced_call(task, box, block):
        current.task = object()
        call(task, box, block)

    def traced_store(array, path, corner, data):
        sides = array.shards or array.chunks
        first, last = np.floor_divide([corner, np.add(corner, data.shape) - 1], sides)
        for place in np.ndindex(*last - first + 1):
            assert writers.setdefault((path, *first + place), current.task) is current.task
        store(array, path, corner, data)

    monkeypatch.setattr(_pyramid_passes._Pass, "__call__", traced_call)
    monkeypatch.setattr(_zarr_writer, "_store", traced_store)
    volume = eg.Volume(VolumeData.of(Ones("ones", (3, 2500, 9000), "u1")))
    eg.write_volume(volume, tmp_path / "out.zarr", format=format, memory="500MB")
    assert len(set(writers.values())) > 10


def test_halved_tiles_are_measured_as_on_one_machine(client, tmp_path):
    mosaic(tmp_path, sections=3, side=820)
    tiles, stages = eg.open_volume(tmp_path), set()
    there = eg.deflicker(tiles, scheduler=client, progress=lambda stage, *_: stages.add(stage))
    assert "Checking margins" in stages
    np.testing.assert_array_equal(there, eg.deflicker(tiles))


def test_assembling_there_gives_the_result_of_one_machine(client, traffic, tmp_path):
    eg.simulate_archive(tmp_path / "raw", sections=5, grid=(1, 2), tile_size=200, updates=False)
    here = eg.assemble(tmp_path / "raw", tmp_path / "here.zarr")
    there = eg.assemble(tmp_path / "raw", tmp_path / "there.zarr", scheduler=client)
    assert traffic["tasks"] >= 20
    assert there.choices == here.choices
    np.testing.assert_array_equal(there.volume, here.volume)
