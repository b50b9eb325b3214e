"""Named steps, child jobs, the events of reads, and the policy on holes."""

import pytest

from napari_emgrad._errors import HolesError
from napari_emgrad.jobs import Job, Logged, RefuseHoles, TileLeftOut, Workspace, run_stage
from napari_emgrad.volume import Scratch


def resumable(folder):
    workspace = Workspace(folder / "work", journalled=True)
    workspace.open(Job())
    return Job().with_workspace(workspace)


def must_not_run(item):
    raise AssertionError(f"task {item} ran again")


def test_steps_are_found_by_name_in_any_order(tmp_path):
    first = resumable(tmp_path)
    run_stage(first, "Doubling", lambda n: 2 * n, range(3), 3)
    run_stage(first.part("again"), "Doubling", lambda n: 4 * n, range(3), 3)

    second = resumable(tmp_path)
    Scratch("extra", (1, 1, 1), "u1", second, persistent_as="a step that is new")
    assert run_stage(second.part("again"), "Doubling", must_not_run, range(3), 3) == [0, 4, 8]
    assert run_stage(second, "Doubling", must_not_run, range(3), 3) == [0, 2, 4]


def test_two_steps_cannot_share_a_name(tmp_path):
    job = resumable(tmp_path)
    run_stage(job, "Reading", str, range(2), 2)
    with pytest.raises(RuntimeError, match="name of its own"):
        run_stage(job, "Reading", float, range(2), 2)


def test_a_child_leaves_its_parent_as_it_was_and_shares_its_memory(tmp_path):
    stages = []
    parent = Job("1GB", 4, lambda stage, *_: stages.append(stage))
    parent = parent.with_workspace(Workspace.temporary(tmp_path))
    child = parent.local().with_at_most(workers=1).phase("Red")
    free = parent.free_bytes
    child.hold(1000)
    child.report("Reading", 0, 1)
    parent.report("Reading", 0, 1)
    assert (child.workers, child.workspace) == (1, None)
    assert (parent.workers, parent.workspace.folder.parents[1]) == (4, tmp_path)
    assert parent.free_bytes == free - 1000
    assert stages == ["Red: Reading", "Reading"]


def test_events_are_merged_once_whether_their_task_ran_now_or_earlier(tmp_path):
    hole = TileLeftOut("a.tif", 3, "", "a.tif: is missing")
    for task in (lambda n: Logged(n, [hole] if n == 1 else []), must_not_run):
        merged = []
        job = resumable(tmp_path)
        assert run_stage(job, "Reading", task, range(3), 3, merge_events=merged.extend) == [0, 1, 2]
        assert merged == [hole]


def test_a_job_that_refuses_holes_stops_at_one_without_a_progress_callback():
    holes = []
    job = Job(workers=1, hole_policy=RefuseHoles("tiles", lambda: list(holes)))
    with pytest.raises(HolesError, match="would leave holes"):
        job.run("Writing", holes.append, range(100), 100)
    assert len(holes) < 5
    job.with_holes_allowed().run("Checking", holes.append, range(100), 100)
    assert len(holes) > 100
