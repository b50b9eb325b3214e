"""A few trials of the campaign in `scripts/faults.py`."""

import pytest

from support.faults import Campaign

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    return Campaign(tmp_path_factory.mktemp("campaign"))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("convert", "kill"),
        ("convert", "input changed during a run"),
        ("critical", "input changed between runs"),
        ("critical", "full disk"),
        ("fast", "truncated file"),
        ("filter", "deleted file"),
        ("align", "altered file"),
    ],
)
def test_a_fault_does_not_change_the_voxels(campaign, name, fault):
    campaign.trial(name, fault, seed=0)


def test_an_input_that_changes_during_the_last_flush_is_noticed(campaign):
    campaign.trial("critical", "input changed during a run", seed=0, is_last_write=True)
