import pytest

from tests.sim.history import run_history

SEEDS = 400
RARE = {4657: "allocations and releases chase each other, and starve a bearer of its turn"}


@pytest.mark.parametrize("seed", [*range(SEEDS), *RARE])
def test_the_promises_hold(seed):
    """Replay a failure with: make sim ARGS='--replay SEED'."""
    assert run_history(seed)


def test_a_seed_replays_exactly():
    assert run_history(1) == run_history(1) != run_history(2)
