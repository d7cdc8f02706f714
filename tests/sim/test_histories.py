import pytest

from tests.sim.history import run_history

SEEDS = 400
RARE = {
    6080: "a Stalled bearer keeps a pool's last TMGI, as its refusal was still in the journal",
    6636: "those that a bearer lets ask first take its namespace's bitrate, for ever",
}


@pytest.mark.parametrize("seed", [*range(SEEDS), *RARE])
def test_the_promises_hold(seed):
    """Replay a failure with: make sim ARGS='--replay SEED'."""
    assert run_history(seed)


def test_a_seed_replays_exactly():
    assert run_history(1) == run_history(1) != run_history(2)
