"""Random faults in resumable commands. Each trial must end in the voxels of an undisturbed run.

A trial stops a command at a random moment, may then harm its unfinished work or change its input,
and runs it again. `scripts/faults.py` runs many trials, and the tests run a few.
"""

import errno
import io
import itertools
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile

from napari_emgrad.cli import main
from napari_emgrad.formats import _pyramid_passes, _staging, _zarr_writer
from napari_emgrad.jobs._journal import Journal
from napari_emgrad.volume import RawArray

from support.jobs import arguments, assert_same, make_inputs

FAULTS = (
    "kill",
    "full disk",
    "deleted file",
    "truncated file",
    "altered file",
    "input changed between runs",
    "input changed during a run",
)
_KILLED = 9
_WRITES = (
    (Journal, "append"),
    (RawArray, "write"),
    (_zarr_writer, "_store"),
    (_staging, "flush_all"),
)


@contextmanager
def at_write(moment, action):
    """Call `action` before the write of that number. Yield a counter of the writes."""
    counter = itertools.count()

    def counted(write):
        def counted_write(*given):
            if next(counter) == moment:
                action()
            return write(*given)

        return counted_write

    with ExitStack() as patches:
        patches.enter_context(patch.object(_pyramid_passes, "_SHARD_BYTES", 2**16))
        for owner, name in _WRITES:
            patches.enter_context(patch.object(owner, name, counted(getattr(owner, name))))
        yield counter


def run(words, moment=None, action=None):
    """Return a command's exit status, its messages, and how many writes it made."""
    said = io.StringIO()
    with redirect_stdout(said), redirect_stderr(said), at_write(moment, action) as counter:
        status = main(words)
    return status, said.getvalue(), next(counter)


def interrupt():
    raise KeyboardInterrupt


def fill_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def run_and_kill(words, moment):
    """Let a process die at once, with no clean-up and its other threads in mid-write."""
    command = [sys.executable, "-m", "support.faults", str(moment), *words]
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    status = subprocess.call(command, env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)})
    assert status == _KILLED, status


def harm_a_file(folder, fault, random):
    """Choose among the kinds of files first, so that a store's many chunks do not crowd out all."""
    files = sorted(path for path in folder.glob("*/**/*") if path.is_file() and path.stat().st_size)
    if not files:
        return
    kinds = [path.relative_to(folder).parts[1] for path in files]
    kind = random.choice(sorted(set(kinds)))
    path = random.choice(np.array(files)[np.array(kinds) == kind])
    data = bytearray(path.read_bytes())
    position = random.integers(len(data))
    if fault == "deleted file":
        path.unlink()
    elif fault == "truncated file":
        path.write_bytes(data[:position])
    else:
        data[position] ^= 0x55
        path.write_bytes(data)


def change_input(words, inputs, random):
    """Turn the pixels of one input file upside down, which keeps its size."""
    source = Path(words[2] if words[0] == "critical" else words[1])
    if source.suffix == ".npy":
        pixels = np.load(source, mmap_mode="r+")
    else:
        folder = inputs / "tiles" if source.name == "aligned" else source
        pixels = tifffile.memmap(random.choice(sorted(folder.glob("*.tif"))))
    pixels[:] = pixels[::-1].copy()
    pixels.flush()
    os.utime(pixels.filename)


class Campaign:
    """Runs trials in `folder`, and keeps each command's undisturbed result to compare with."""

    def __init__(self, folder):
        self._folder = folder
        self._inputs = folder / "inputs"
        self._inputs.mkdir()
        make_inputs(self._inputs, rows=192, columns=208, labels_shape=(24, 48, 48))
        self._undisturbed = {}

    def _run_undisturbed(self, name, inputs, folder):
        words, output = arguments(name, inputs, folder)
        status, said, writes = run(words)
        assert status == 0, said
        return output, writes

    def trial(self, name, fault, seed, is_last_write=False):
        """Raise unless the command ends well. Return how it got there."""
        if name not in self._undisturbed:
            self._undisturbed[name] = self._run_undisturbed(name, self._inputs, self._folder / name)
        expected, writes = self._undisturbed[name]
        random = np.random.default_rng(seed)
        moment = writes - 1 if is_last_write else random.integers(writes)
        folder = self._folder / "trial"
        shutil.rmtree(folder, ignore_errors=True)
        inputs = self._inputs
        if fault.startswith("input"):
            inputs = shutil.copytree(inputs, folder / "inputs")
        words, output = arguments(name, inputs, folder / "disturbed")

        if fault == "kill":
            run_and_kill(words, moment)
        elif fault == "full disk":
            status, said, _ = run(words, moment, fill_disk)
            assert (status, "the disk is full" in said) == (1, True), said
        elif fault == "input changed during a run":
            status, said, _ = run(words, moment, lambda: change_input(words, inputs, random))
            assert (status, "changed" in said) == (1, True), said
        else:
            status, said, _ = run(words, moment, interrupt)
            assert status == 130, said
            if fault == "input changed between runs":
                change_input(words, inputs, random)
            else:
                harm_a_file(Path(f"{output}.emgrad-partial"), fault, random)
        assert not output.exists()

        if fault.startswith("input"):
            expected, _ = self._run_undisturbed(name, inputs, folder / "changed")
        status, said, _ = run(words)
        assert status == 0, said
        assert_same(output, expected)
        assert list(output.parent.iterdir()) == [output]
        if "is done again" in said:
            return "repaired"
        return "resumed" if "Resuming" in said else "started anew"


if __name__ == "__main__":
    run(sys.argv[2:], int(sys.argv[1]), lambda: os._exit(_KILLED))
