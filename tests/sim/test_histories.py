import pytest

from tests.sim.history import run_history
from tests.sim.site_history import run_site_history

SEEDS = 400
SEEDS_FOR_TWO_CLUSTERS = 40
RARE = {
    525: "a reset meets another BM-SC of the realm whose quota is full",
    838: "the BM-SC denies a flow whose activation it has put off",
    1430: "after a restore, a generation comes round again with another spec",
    1845: "a leader that is cut off takes the connection back three times during a restoration",
    2416: "a START that waits for capacity shares its TMGI with a waiting STOP and an audit",
    2751: "two STARTs that wait for capacity share their TMGI with a waiting audit",
    3911: "a successor finds a group on its condemned TMGI and on its next one",
    5728: "the BM-SC denies us between the STOP and the START of a replacement",
    7346: "a successor finds one port in two statuses, and the BM-SC then grants it a third time",
    7434: "a restore takes back a deletion that was all but finished",
    9593: "a stopTime passes while the START waits in the journal",
}


@pytest.mark.parametrize("seed", [*range(SEEDS), *RARE])
def test_the_promises_hold(seed):
    """Replay a failure with: make sim ARGS='--replay SEED'."""
    assert run_history(seed)


def test_a_seed_replays_exactly():
    assert run_history(1) == run_history(1) != run_history(2)


@pytest.mark.parametrize("seed", range(SEEDS_FOR_TWO_CLUSTERS))
def test_two_clusters_never_speak_at_once_and_a_move_ends_no_flow(seed):
    """Replay a failure with: make sim-sites ARGS='--replay SEED'."""
    assert run_site_history(seed)
