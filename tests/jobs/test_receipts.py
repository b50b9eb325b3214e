"""A resumed job does again what is missing or damaged, and no more than it must."""

import numpy as np
import pytest

from napari_emgrad.jobs import Job, Workspace, run_stage
from napari_emgrad.volume import Scratch

SHAPE = (3, 4, 6)


def window(z):
    return slice(z, z + 1), slice(1, 3), slice(2, 5)


def run_two_stages(folder, retire=False):
    """Fill one array and double it into another. Return the tasks that ran."""
    workspace = Workspace(folder / "work", journalled=True)
    workspace.open(Job())
    job, ran = Job(workers=1).with_workspace(workspace), []

    def fill(z):
        ran.append(f"fill {z}")
        first.write(window(z), np.full((1, 2, 3), z + 1))

    def double(z):
        ran.append(f"double {z}")
        second.write(window(z), 2 * first.read(window(z)))

    first = Scratch("first", SHAPE, "u2", job, persistent_as="first")
    run_stage(job, "Filling", fill, range(3), 3)
    second = Scratch("second", SHAPE, "u2", job, persistent_as="second", allocate_on_write=True)
    run_stage(job, "Doubling", double, range(3), 3)
    if retire:
        first.retire()
    expected = np.zeros(SHAPE)
    expected[:, 1:3, 2:5] = np.reshape([2, 4, 6], (3, 1, 1))
    np.testing.assert_array_equal(second.read_all(Job()), expected)
    return ran


def alter(path, voxel):
    values = np.fromfile(path, "u2").reshape(SHAPE)
    values[voxel] += 1
    values.tofile(path)


@pytest.mark.parametrize(
    ("file", "voxel", "again"),
    [
        ("second", (1, 2, 4), ["double 1"]),
        ("second", (1, 0, 0), []),  # Where nothing was written, the zeros come back.
        ("first", (2, 1, 2), ["fill 2", "double 0", "double 1", "double 2"]),
    ],
)
def test_an_altered_voxel_costs_its_task_and_the_later_stages(tmp_path, file, voxel, again):
    run_two_stages(tmp_path)
    alter(tmp_path / f"work/{file}-scratch", voxel)
    assert run_two_stages(tmp_path) == again
    assert run_two_stages(tmp_path) == []


def test_a_retired_array_is_made_again_only_if_it_is_needed(tmp_path):
    everything = run_two_stages(tmp_path, retire=True)
    assert run_two_stages(tmp_path, retire=True) == []
    alter(tmp_path / "work/second-scratch", (1, 2, 4))
    assert run_two_stages(tmp_path, retire=True) == everything


def test_a_journal_counts_up_to_its_first_altered_line(tmp_path):
    run_two_stages(tmp_path)
    path = tmp_path / "work/journal.jsonl"
    path.write_bytes(path.read_bytes().replace(b'"doubling", "1", [null', b'"doubling", "1", [7'))
    assert run_two_stages(tmp_path) == ["double 1", "double 2"]


def test_an_array_that_waits_for_its_first_write_takes_no_room(tmp_path):
    job = Job().with_workspace(Workspace(tmp_path, journalled=False))
    array = Scratch("lost", SHAPE, "u2", job, persistent_as="lost", allocate_on_write=True)
    assert not array.read_all(Job()).any()
    assert (tmp_path / "lost-scratch").stat().st_size == 0
