"""The table of a TMGI's life, without a runner."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.reconcile.tmgi.life import TABLE, Detail, Effect, Event, State, granted, next_event, step

QUARANTINE, LIFETIME = 30.0, 3600.0
FROM_OUTSIDE = [
    Event.RENEWED,
    Event.RENEWAL_FAILED,
    Event.OUTCOME_UNKNOWN,
    Event.CONDEMN,
    Event.VACATED,
    Event.RELEASE_DONE,
    Event.RELEASE_FAILED,
    Event.LOST,
    Event.LOST_IN_DOUBT,
    Event.GRANTED_AGAIN,
]


class Run:
    def __init__(self):
        self.now, self.effects = 0.0, []
        self.life = granted(1, 0.0, 0.0, Detail(0.0, LIFETIME))

    def fire(self, event):
        self.life, effects = step(self.life, event, self.now, Detail(self.now, LIFETIME, QUARANTINE))
        self.effects += [(self.now, effect) for effect in effects]

    def wait(self, seconds):
        end = self.now + seconds
        while self.life.state is not State.GONE and (due := next_event(self.life))[0] <= end:
            self.now = max(self.now, due[0]) + 1e-6
            self.fire(due[1])
        self.now = max(self.now, end)

    def times_of(self, effect):
        return [round(when) for when, it in self.effects if it is effect]


def test_every_state_event_and_effect_has_a_row():
    assert {state for state, _ in TABLE} == set(State) - {State.GONE}
    assert {event for _, event in TABLE} == set(Event)
    assert {effect for _, effects in TABLE.values() for effect in effects} == set(Effect)


def test_it_is_renewed_at_half_its_lifetime_and_condemned_when_that_lapses():
    run = Run()
    run.wait(LIFETIME)
    assert (run.times_of(Effect.RENEW)[0], run.times_of(Effect.MARK)) == (LIFETIME / 2, [LIFETIME])


@pytest.mark.parametrize("answers", [[Event.RENEWED], [Event.RENEWAL_FAILED] * 3])
def test_one_that_may_have_been_renewed_is_asked_about_before_it_is_condemned(answers):
    run = Run()
    run.wait(LIFETIME - 1)
    run.fire(Event.MAY_BE_RENEWED)
    run.wait(2)
    assert (run.times_of(Effect.DOUBT), run.times_of(Effect.MARK)) == ([LIFETIME], [])
    for answer in answers:
        run.fire(answer)
    assert run.life.state is (State.HELD if Event.RENEWED in answers else State.CONDEMNED)


def test_a_doubt_means_a_release_now_and_one_after_the_quarantine_even_across_a_restart():
    run = Run()
    for event in (Event.OUTCOME_UNKNOWN, Event.CONDEMN, Event.VACATED, Event.RELEASE_DONE, Event.LOST):
        run.fire(event)
    run.wait(QUARANTINE + 1)
    run.fire(Event.RELEASE_DONE)
    run.wait(1)
    assert (run.times_of(Effect.RELEASE), run.life.state) == ([0, QUARANTINE], State.GONE)


@given(st.lists(st.tuples(st.sampled_from(FROM_OUTSIDE), st.sampled_from([0.001, 1, 20, 40, 4000]))))
def test_whatever_happened_no_tmgi_is_forgotten_in_quarantine_and_each_can_be_got_rid_of(events):
    run, quarantine_ends = Run(), -math.inf
    for event, seconds in events:
        if event is Event.OUTCOME_UNKNOWN and run.life.state is not State.GONE:
            quarantine_ends = run.now + QUARANTINE
        run.fire(event)
        run.wait(seconds)
    for _ in range(3):
        for event in (Event.CONDEMN, Event.VACATED, Event.RELEASE_DONE):
            run.fire(event)
            run.wait(LIFETIME)
    (forgotten,) = [when for when, effect in run.effects if effect is Effect.FORGET]
    assert (forgotten >= quarantine_ends, len(run.times_of(Effect.EVICT))) == (True, 1)
