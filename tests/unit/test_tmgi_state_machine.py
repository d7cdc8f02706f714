"""The table of a TMGI's life, without a runner."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.reconcile.tmgi.state_machine import (
    TABLE,
    TmgiEffect,
    TmgiEvent,
    TmgiEventDetail,
    TmgiState,
    granted,
    next_event,
    step,
)

QUARANTINE, LIFETIME = 30.0, 3600.0
FROM_OUTSIDE = [
    TmgiEvent.RENEWED,
    TmgiEvent.RENEWAL_FAILED,
    TmgiEvent.OUTCOME_UNKNOWN,
    TmgiEvent.CONDEMN,
    TmgiEvent.VACATED,
    TmgiEvent.RELEASE_DONE,
    TmgiEvent.RELEASE_FAILED,
    TmgiEvent.LOST,
    TmgiEvent.LOST_IN_DOUBT,
    TmgiEvent.GRANTED_AGAIN,
]


class Run:
    def __init__(self):
        self.now, self.effects = 0.0, []
        self.lifecycle = granted(1, 0.0, 0.0, TmgiEventDetail(0.0, LIFETIME))

    def fire(self, event):
        self.lifecycle, effects = step(self.lifecycle, event, self.now, TmgiEventDetail(self.now, LIFETIME, QUARANTINE))
        self.effects += [(self.now, effect) for effect in effects]

    def wait(self, seconds):
        end = self.now + seconds
        while self.lifecycle.state is not TmgiState.GONE and (due := next_event(self.lifecycle))[0] <= end:
            self.now = max(self.now, due[0]) + 1e-6
            self.fire(due[1])
        self.now = max(self.now, end)

    def times_of(self, effect):
        return [round(when) for when, it in self.effects if it is effect]


def test_every_state_event_and_effect_has_a_row():
    assert {state for state, _ in TABLE} == set(TmgiState) - {TmgiState.GONE}
    assert {event for _, event in TABLE} == set(TmgiEvent)
    assert {effect for _, effects in TABLE.values() for effect in effects} == set(TmgiEffect)


def test_it_is_renewed_at_half_its_lifetime_and_condemned_when_that_lapses():
    run = Run()
    run.wait(LIFETIME)
    assert (run.times_of(TmgiEffect.RENEW)[0], run.times_of(TmgiEffect.MARK)) == (LIFETIME / 2, [LIFETIME])


@pytest.mark.parametrize("answers", [[TmgiEvent.RENEWED], [TmgiEvent.RENEWAL_FAILED] * 3])
def test_one_that_may_have_been_renewed_is_asked_about_before_it_is_condemned(answers):
    run = Run()
    run.wait(LIFETIME - 1)
    run.fire(TmgiEvent.MAY_BE_RENEWED)
    run.wait(2)
    assert (run.times_of(TmgiEffect.WITHHOLD_PORTS), run.times_of(TmgiEffect.MARK)) == ([LIFETIME], [])
    for answer in answers:
        run.fire(answer)
    assert run.lifecycle.state is (TmgiState.HELD if TmgiEvent.RENEWED in answers else TmgiState.CONDEMNED)


def test_a_doubt_means_a_release_now_and_one_after_the_quarantine_even_across_a_restart():
    run = Run()
    for event in (
        TmgiEvent.OUTCOME_UNKNOWN,
        TmgiEvent.CONDEMN,
        TmgiEvent.VACATED,
        TmgiEvent.RELEASE_DONE,
        TmgiEvent.LOST,
    ):
        run.fire(event)
    run.wait(QUARANTINE + 1)
    run.fire(TmgiEvent.RELEASE_DONE)
    run.wait(1)
    assert (run.times_of(TmgiEffect.RELEASE), run.lifecycle.state) == ([0, QUARANTINE], TmgiState.GONE)


@given(st.lists(st.tuples(st.sampled_from(FROM_OUTSIDE), st.sampled_from([0.001, 1, 20, 40, 4000]))))
def test_whatever_happened_no_tmgi_is_forgotten_in_quarantine_and_each_can_be_got_rid_of(events):
    run, quarantine_ends = Run(), -math.inf
    for event, seconds in events:
        if event is TmgiEvent.OUTCOME_UNKNOWN and run.lifecycle.state is not TmgiState.GONE:
            quarantine_ends = run.now + QUARANTINE
        run.fire(event)
        run.wait(seconds)
    for _ in range(3):
        for event in (TmgiEvent.CONDEMN, TmgiEvent.VACATED, TmgiEvent.RELEASE_DONE):
            run.fire(event)
            run.wait(LIFETIME)
    (forgotten,) = [when for when, effect in run.effects if effect is TmgiEffect.FORGET]
    assert (forgotten >= quarantine_ends, len(run.times_of(TmgiEffect.EVICT))) == (True, 1)
