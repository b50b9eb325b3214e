"""Correcting an alignment by hand."""

from functools import partial

import numpy as np
import pytest

import napari_emgrad as eg
from napari_emgrad._open import open_series
from napari_emgrad.alignment import (
    AlignedStack,
    Outcome,
    with_link_accepted,
    with_link_set,
    with_section_excluded,
)
from napari_emgrad.jobs import Job

from support.sections import landed, loose, places_in, seen_in, steps
from support.stacks import Counting

pytestmark = pytest.mark.slow

BREAK = 6
COUNT = 12


@pytest.fixture(scope="module")
def broken():
    """A series whose tissue changes altogether at `BREAK`, where it is also turned over."""
    first, first_truth = loose(COUNT, bend=2)
    second, second_truth = loose(COUNT, bend=2, seed=5, face_down=range(COUNT))

    def to_tissue(z, points):
        return (first_truth if z < BREAK else second_truth)(z, points)

    return np.concatenate([first[:BREAK], second[BREAK:]]), to_tissue


def edited(outcome, edit, **options):
    return outcome.edited(partial(edit, **options), Job())


def set_right(outcome, to_tissue, z, partner):
    places = places_in(256)[[0, 4, 22]]
    marks = [
        AlignedStack(outcome).to_aligned(each, seen_in(to_tissue, each, places, 256))
        for each in (partner, z)
    ]
    return edited(outcome, with_link_set, z=z, in_partner=marks[0], in_section=marks[1])


@pytest.mark.parametrize("model", ["rigid", "elastic"])
def test_three_pairs_mend_a_link_and_the_rest_moves_along(broken, tmp_path, model):
    stack, to_tissue = broken
    before = Outcome.find(open_series(stack), model, tmp_path / "out", Job())
    assert [row.section for row in before.rows if row.needs_a_look] == [BREAK]
    assert steps(AlignedStack(before), to_tissue, [BREAK - 1, BREAK]) > 20

    set_right(before, to_tissue, BREAK, BREAK - 1)
    after = eg.open_alignment(tmp_path / "out")
    assert steps(after, to_tissue, range(COUNT)).max() < 4
    assert after.table["status"][BREAK] == "set by hand"
    assert after.table["confidence"].min() > 0.5
    for far in ([0, 1, 2], [10, 11]):
        expected = steps(AlignedStack(before), to_tissue, far)
        np.testing.assert_allclose(steps(after, to_tissue, far), expected, atol=0.01)


def test_excluding_reads_only_the_neighbours_and_can_be_undone():
    stack, to_tissue = loose(COUNT)
    counted = Counting(data=stack)
    whole = Outcome.find(open_series(counted), "rigid", None, Job())
    voxels_for_all = counted.voxels
    without = edited(whole, with_section_excluded, z=1, is_excluded=True)
    assert counted.voxels < 1.5 * voxels_for_all

    aligned = AlignedStack(without)
    assert aligned.table["status"][:3].tolist() == ["aligned", "excluded", "aligned"]
    assert aligned.table["linked_to"][2] == 0
    assert not np.asarray(aligned.volume[1]).any()
    assert steps(aligned, to_tissue, [0, *range(2, COUNT)]).max() < 2.5
    with pytest.raises(eg.EmgradError, match="excluded"):
        aligned.to_aligned(1, [(0, 0)])

    again = AlignedStack(edited(without, with_section_excluded, z=1, is_excluded=False))
    assert (again.table["status"] == "aligned").all()
    assert steps(again, to_tissue, range(COUNT)).max() < 1.5


@pytest.mark.parametrize(("z", "partner"), [(0, 1), (2, 1), (4, 3)])
def test_a_section_that_matches_nothing_can_be_set_accepted_and_excluded(z, partner):
    stack, to_tissue = loose(5)
    stack[z] = loose(1, seed=9)[0][0]
    found = Outcome.find(open_series(stack), "rigid", None, Job())

    aligned = AlignedStack(set_right(found, to_tissue, z, partner))
    assert steps(aligned, to_tissue, range(5)).max() < 3
    assert aligned.table["confidence"].min() > 0.5

    (doubtful,) = (row.section for row in found.rows if row.needs_a_look)
    accepted = edited(found, with_link_accepted, z=doubtful)
    assert not any(row.needs_a_look for row in accepted.rows)
    gaps = [
        np.diff(landed(AlignedStack(each), to_tissue, [z, partner]), axis=0)
        for each in (found, accepted)
    ]
    np.testing.assert_allclose(*gaps, atol=1)

    excluded = edited(accepted, with_section_excluded, z=z, is_excluded=True)
    assert [row.status for row in excluded.rows].count("aligned") == 4


def test_marks_that_do_not_pair_up_are_refused():
    found = Outcome.find(open_series(loose(2)[0]), "rigid", None, Job())
    marks = {"in_partner": np.array([(0, 0), (0, 200)]), "in_section": np.array([(0, 0), (0, 90)])}
    with pytest.raises(eg.EmgradError, match="55 pixels apart"):
        edited(found, with_link_set, z=1, **marks)
    for left, right, message in [(2, 3, "2 in section 0, and 3"), (2, 2, "coincide")]:
        with pytest.raises(eg.EmgradError, match=message):
            edited(
                found,
                with_link_set,
                z=1,
                in_partner=np.ones((left, 2)),
                in_section=np.ones((right, 2)),
            )
