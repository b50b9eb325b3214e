import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_emgrad as eg
from napari_emgrad.archive import _files, _mipmap
from napari_emgrad.volume import ArraySource, halve

from support.archives import add, cut, mosaic, placed, rms
from support.stacks import contents, noise

READ = "import sys, numpy, napari_emgrad as eg; v = eg.open_volume(sys.argv[1])\n"
READ += "print(numpy.asarray(v.levels[1]).sum())"


def coarse(folder):
    return np.asarray(eg.open_volume(folder).levels[1])


def size_of(cache):
    return sum(path.stat().st_size for path in cache.glob("*/*"))


@given(st.integers(1, 1500), st.integers(1, 700), st.sampled_from([(), (3,)]), st.integers(0, 1))
def test_a_streamed_mipmap_equals_halving_the_whole_tile(
    tmp_path_factory, monkeypatch, rows, columns, colour, first
):
    monkeypatch.setattr(_mipmap, "_STRIP_PIXELS", 1)
    pixels = noise((1, rows, columns, *colour), "u2")
    mipmap = _mipmap.Mipmap(ArraySource(pixels, "", "zyxc"[: pixels.ndim]), first, None)
    with (tmp_path_factory.mktemp("mipmap") / "file").open("w+b") as file:
        mipmap.write(file)
        assert file.seek(0, os.SEEK_END) == mipmap.largest_size
        for level, shape in enumerate(_mipmap.mipmap_shapes(pixels.shape)):
            box = tuple(slice(size // 3, size) for size in shape[:3])
            if level >= first:
                np.testing.assert_array_equal(mipmap.read(file, level, box), pixels[box])
            pixels = halve(pixels)


def test_the_acquisition_is_never_written_to(tmp_path, cache):
    mosaic(tmp_path, side=400, suffix=".png")
    before = contents(tmp_path), tmp_path.stat().st_mtime_ns
    assert eg.watch_archive(tmp_path, once=True) == 8 == len(list(cache.glob("*/*")))
    assert coarse(tmp_path).any()
    assert (contents(tmp_path), tmp_path.stat().st_mtime_ns) == before


def test_jpeg_mipmaps_are_smaller_and_never_reach_an_export(tmp_path, cache, monkeypatch):
    for number, scale in enumerate((1, 0.5)):
        matrix = placed(0, 800 * number, 0, scale)
        add(tmp_path, f"{number}.tif", 0, matrix, cut(0, matrix, (800, 800)))
    exact, full, plain = coarse(tmp_path), np.asarray(eg.open_volume(tmp_path)), size_of(cache)
    monkeypatch.setenv("EMGRAD_CACHE_JPEG", "85")
    assert 0 < rms(coarse(tmp_path), exact) < 1
    assert 0 < size_of(cache) - plain < plain / 4
    np.testing.assert_array_equal(eg.open_volume(tmp_path), full)


@pytest.mark.slow
def test_the_cache_keeps_to_its_limit(tmp_path, cache, monkeypatch):
    mosaic(tmp_path, sections=4, side=600)
    monkeypatch.setenv("EMGRAD_CACHE_LIMIT", "700kB")
    with pytest.warns(eg.EmgradWarning, match="cache is full"):
        eg.watch_archive(tmp_path, once=True)
    limited = coarse(tmp_path)
    assert 200_000 < size_of(cache) <= 700_000
    monkeypatch.delenv("EMGRAD_CACHE_LIMIT")
    np.testing.assert_array_equal(limited, coarse(tmp_path))


@pytest.mark.parametrize("name", ["EMGRAD_CACHE", "EMGRAD_CACHE_LIMIT"])
def test_without_a_usable_cache_mipmaps_stay_in_memory(tmp_path, monkeypatch, name):
    mosaic(tmp_path, side=400)
    with monkeypatch.context() as patch:
        patch.setenv(name, "1kB" if "LIMIT" in name else str(tmp_path / "tiles.csv"))
        with pytest.warns(eg.EmgradWarning, match="cannot keep mipmaps"):
            result = coarse(tmp_path)
    np.testing.assert_array_equal(result, coarse(tmp_path))


@pytest.mark.parametrize("name", ["EMGRAD_CACHE_JPEG", "EMGRAD_CACHE_LIMIT"])
def test_a_bad_setting_is_named(tmp_path, monkeypatch, name):
    mosaic(tmp_path, 1, 1, 9)
    monkeypatch.setenv(name, "yes")
    with pytest.raises(eg.EmgradError, match=name):
        eg.open_volume(tmp_path)


def test_a_damaged_cache_is_never_shown(tmp_path, cache):
    mosaic(tmp_path, sections=1, side=400)
    expected = coarse(tmp_path)
    damages = (lambda d: b"", lambda d: d[:9000], lambda d: bytes(len(d)), lambda d: d[::-1])
    for path, damage in zip(list(cache.glob("*/*")), damages, strict=True):
        path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(coarse(tmp_path), expected)


@pytest.mark.slow
def test_a_kill_while_building_and_two_processes_at_once(tmp_path, cache, monkeypatch):
    mosaic(tmp_path, sections=3, side=600)
    kill = "import os; os.replace = lambda *paths: os._exit(9)\n"
    kill = "import napari_emgrad.kernels.resample\n" + kill.replace(
        "os._exit(9)", "str(paths[0]).endswith('.part') and os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", kill + READ, tmp_path]).returncode == 9
    leftovers = list(cache.glob("*/*.part"))
    assert leftovers
    for path in leftovers:
        os.utime(path, (0, 0))
    command = [sys.executable, "-W", "error::UserWarning", "-c", READ, tmp_path]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    sums = [int(run.communicate()[0]) for run in runs]
    assert len(list(cache.glob("*/*"))) == 12
    monkeypatch.setenv("EMGRAD_CACHE", str(cache / "other"))
    assert sums == [coarse(tmp_path).sum()] * 2


def test_a_tile_that_changes_under_its_mipmap_is_not_cached(tmp_path, cache, monkeypatch):
    add(tmp_path, "a.tif", 0, placed(0, 0), noise((600, 600)))
    monkeypatch.setattr(_mipmap, "halve", lambda rows: (tmp_path / "a.tif").touch() or halve(rows))
    with pytest.warns(eg.EmgradWarning, match="still being written"):
        eg.watch_archive(tmp_path, once=True)
    assert not list(cache.glob("*/*"))


def test_a_passing_read_error_is_tried_again(tmp_path, monkeypatch):
    add(tmp_path, "a.tif", 0, placed(0, 0), noise((60, 60)))
    volume = eg.open_volume(tmp_path)

    def fail(*_):
        raise OSError(5, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(_files, "_RETRY_SECONDS", -1)
        patch.setattr("napari_emgrad.volume._raw.RawArray._runs", fail)
        with pytest.warns(eg.EmgradWarning, match="Input/output"):
            assert not np.asarray(volume[0]).any()
    assert volume.refresh()
    np.testing.assert_array_equal(volume[0], noise((60, 60)))


def test_mipmaps_outlast_a_change_of_permissions(tmp_path, cache):
    mosaic(tmp_path, side=400, suffix=".png")
    assert eg.watch_archive(tmp_path, once=True) == 8
    built = set(cache.glob("*/*"))
    for tile in tmp_path.glob("*.png"):
        tile.chmod(0o444)
    assert coarse(tmp_path).any()
    assert set(cache.glob("*/*")) == built
