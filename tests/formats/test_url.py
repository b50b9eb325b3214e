"""Stores from a server on loopback."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.parse import urlsplit

import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import napari_emgrad as eg
from napari_emgrad.cli import main
from napari_emgrad.formats import _retry, _url

from support.archives import save
from support.stacks import flickering

pytestmark = pytest.mark.slow

STACK = flickering((5, 600, 700))
STACK[2] = 0  # which is stored as no chunk


@pytest.fixture
def server(tmp_path, monkeypatch):
    """`fault(path)` may give a status, "cut" or "hang up"."""
    for name in ("_WAITS_SECONDS", "_PATIENT_WAITS_SECONDS"):
        monkeypatch.setattr(_retry, name, (0,) * len(getattr(_retry, name)))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    state = SimpleNamespace(fault=lambda path: None, ranges=True, paths=[], absent=404)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.paths.append(self.path)
            fault, file = state.fault(self.path), tmp_path / urlsplit(self.path).path[1:]
            if fault == "hang up":
                return
            if isinstance(fault, int) or not file.is_file():
                self.send_error(fault if isinstance(fault, int) else state.absent)
                return
            data = file.read_bytes()
            if part := state.ranges and re.match(r"bytes=(\d*)-(\d*)", self.headers["Range"] or ""):
                first, last = part.groups()
                data = data[int(first) : int(last) + 1] if first else data[-int(last) :]
            self.send_response(206 if part else 200)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if fault == "cut" else data)

        def log_message(self, *_):
            pass

    for name, format in (("new", "ome-zarr"), ("old", "ome-zarr-0.4")):
        eg.write_volume(STACK, tmp_path / f"{name}.ome.zarr", format=format, voxel_size=(30, 6, 6))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        state.url = f"http://127.0.0.1:{running.server_port}"
        yield state
        running.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["new", "old"])
def test_it_opens_lazily_with_its_levels(server, tmp_path, name, ranges):
    server.ranges = ranges
    volume, local = (eg.open_volume(f"{at}/{name}.ome.zarr/") for at in (server.url, tmp_path))
    assert not any(re.search(r"/\d+/\d+$", path) for path in server.paths)
    assert (volume.voxel_size, volume.refresh()) == ((30, 6, 6), False)
    np.testing.assert_array_equal(volume[1, 500:, 20:90], STACK[1, 500:, 20:90])
    np.testing.assert_array_equal(volume.levels[1], local.levels[1])
    np.testing.assert_array_equal(volume, STACK)


@pytest.mark.parametrize("name", ["new", "old"])
def test_a_server_that_fails_now_and_then(server, tmp_path, name):
    faults = {1: 503, 2: "cut", 4: "hang up", 7: 429, 8: "cut", 20: 502, 21: "cut"}
    server.fault = lambda path: faults.get(server.paths.count(path))
    assert main(["deflicker", f"{server.url}/{name}.ome.zarr", str(tmp_path / "out.tif")]) == 0
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out.tif"), eg.deflicker(STACK))


@pytest.mark.parametrize("status", [500, 403])
def test_a_lasting_failure_is_an_error_and_not_zeros(server, tmp_path, capsys, status):
    server.fault = lambda path: status if path.endswith("/0/4/1/1") else None
    command = ["convert", f"{server.url}/old.ome.zarr", str(tmp_path / "out")]
    assert main(command) == 1
    assert "0/4/1/1: cannot be fetched" in capsys.readouterr().err
    server.fault = lambda path: None
    assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "out"), STACK)


def test_a_shards_index_is_fetched_once(server):
    volume = eg.open_volume(f"{server.url}/new.ome.zarr")
    source = volume._data.source
    counts = []
    for _ in range(2):
        server.paths.clear()
        source.read(np.s_[1:2, :9, :9])
        counts.append(len(server.paths))
    assert counts == [2, 1]


def test_a_tile_is_fetched_by_the_same_rule(server, tmp_path):
    save(tmp_path / "a.png", STACK[0])
    (tmp_path / "tiles.csv").write_text(f"path,section,y,x\n{server.url}/a.png,0,0,0\n")
    server.fault = lambda path: {1: 503, 2: "cut", 3: "hang up"}.get(len(server.paths))
    np.testing.assert_array_equal(eg.open_volume(tmp_path / "tiles.csv", fetch=True)[0], STACK[0])


def test_the_rule_is_patient_with_a_server_that_has_worked_and_waits_as_asked():
    def all_waits(error):
        retries = _retry.Retries("http://never-asked.invalid/a")
        return list(iter(lambda: retries.wait_after(error), None))

    assert sum(all_waits(OSError())) < 10
    _retry.Retries("http://never-asked.invalid/b").succeeded()
    assert sum(all_waits(OSError())) > 100
    assert sum(all_waits(OSError())) < 10
    assert all_waits(HTTPError("", 404, "", {}, None)) == []
    waits = all_waits(HTTPError("", 429, "", {"Retry-After": "15"}, None))
    assert waits[0] == 15
    assert sum(waits) < 130


def test_addresses_that_lead_nowhere(server):
    with pytest.raises(eg.EmgradError, match="has no metadata of Zarr"):
        eg.open_volume(f"{server.url}/absent.zarr")
    with pytest.raises(eg.EmgradError, match="packages here"):
        eg.open_volume("nonsense://bucket/a.zarr")


@pytest.mark.parametrize("kind", ["n5", "precomputed"])
def test_other_stores_follow_the_same_rules(server, tmp_path, kind):
    eg.write_volume(STACK, tmp_path / "a", format=kind)
    server.fault = lambda path: {1: 503, 2: "cut"}.get(server.paths.count(path))
    for address in (f"{server.url}/a", f"{kind}://{server.url}/a/", f"{server.url}/a/s0"):
        np.testing.assert_array_equal(eg.open_volume(address)[1], STACK[1])
    volume = eg.open_volume(f"{server.url}/a")
    server.fault = lambda path: 403
    with pytest.raises(eg.EmgradError, match="cannot be fetched"):
        np.asarray(volume)


def test_a_signature_is_sent_as_it_is_and_never_shown(server):
    query = "?sig=s3cret%2Bb%2F%3D&se=1"
    server.fault = lambda path: None if path.endswith(query) else 403
    volume = eg.open_volume(f"zarr://{server.url}/new.ome.zarr/zarr.json{query}")
    np.testing.assert_array_equal(volume[1], STACK[1])
    assert volume._data.name == "new"
    server.fault = lambda path: 403
    with pytest.raises(eg.EmgradError, match="cannot be fetched") as caught:
        eg.open_volume(f"{server.url}/new.ome.zarr{query}")
    assert "s3cret" not in str(caught.value) + volume._data.source.name


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_public_bucket_that_cannot_be_listed(server, tmp_path, monkeypatch, scheme):
    monkeypatch.setattr(_url, "_has_library", lambda scheme: False)
    for name in ("AWS_ENDPOINT_URL_S3", "STORAGE_EMULATOR_HOST"):
        monkeypatch.setenv(name, server.url)
    layout = {"bioformats2raw.layout": 3}
    zarr.create_group(tmp_path / "bucket/a.zarr", zarr_format=2, attributes=layout)
    (tmp_path / "old.ome.zarr").rename(tmp_path / "bucket/a.zarr/0")
    server.absent = 403
    np.testing.assert_array_equal(eg.open_volume(f"{scheme}://bucket/a.zarr")[1], STACK[1])


def test_a_private_bucket_is_read_by_its_library(server, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", server.url)
    monkeypatch.setattr(_url, "_has_library", lambda scheme: True)
    library = MemoryFileSystem()
    library.put(str(tmp_path / "new.ome.zarr"), "private/a.zarr", recursive=True)
    monkeypatch.setattr(fsspec, "url_to_fs", lambda url: (library, ""))
    np.testing.assert_array_equal(eg.open_volume("s3://private/a.zarr")[1], STACK[1])
    assert not server.paths
    library.rm("private", recursive=True)
