import pytest

from mbms_operator.reconcile import allocation, answers, audit, journal, quarantine
from tests.sim.history import run_history

SEEDS = 400


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_promises_hold(seed):
    """Replay a failure with: make sim ARGS='--replay SEED'."""
    assert run_history(seed)


def test_a_seed_replays_exactly():
    assert run_history(1) == run_history(1) != run_history(2)


SAFEGUARDS = {
    "eviction": (allocation, "evict", lambda *_: None),
    "journal": (journal.Journal, "dump", lambda _: ""),
    "quarantine": (quarantine.Quarantine, "impose", lambda *_: None),
    "condemning on overlap": (answers.Answers, "_condemn", lambda self, entry, _: self._settle(entry)),
    "audit": (audit.Audit, "ask_about", lambda *_: None),
}


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_without_a_safeguard_status_becomes_untrue(safeguard, monkeypatch):
    monkeypatch.setattr(*SAFEGUARDS[safeguard])
    for seed in range(SEEDS):
        try:
            run_history(seed)
        except AssertionError as broken:
            if str(broken).startswith("status shows"):
                return
    pytest.fail(f"no history needs the {safeguard}")
