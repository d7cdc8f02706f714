"""The whole life of one TMGI, as a table. Nothing here does anything: `step` only names effects.

Releasing a TMGI is the one way to be sure that nothing is on air on it, so every doubt leads to CONDEMNED.
An ordinary release takes the same way, with no users to move and no quarantine to wait for.
"""

import math
from enum import Enum, auto
from typing import NamedTuple


class TmgiState(Enum):
    HELD = auto()
    QUARANTINED = auto()  # Held, in quarantine: a request of unknown outcome may still arrive.
    CONDEMNED = auto()  # Its users are moving to another.
    RELEASING = auto()
    PAUSED = auto()  # Its release failed, and will be tried again.
    RELEASED = auto()  # Any quarantine has yet to end.
    GONE = auto()


class TmgiEvent(Enum):
    RENEWAL_DUE = auto()
    RENEWED = auto()
    RENEWAL_FAILED = auto()
    MAY_BE_RENEWED = auto()  # A renewal was sent whose answer we have not heard.
    LOCKED_OUT = auto()  # We cannot renew it, but the replica that has the connection does.
    MAY_HAVE_EXPIRED = auto()
    LIFETIME_TOLD = auto()  # In a START's answer, which renews nothing.
    OUTCOME_UNKNOWN = auto()
    QUARANTINE_OVER = auto()
    CONDEMN = auto()
    VACATED = auto()  # No user is still moving, and no request is in flight.
    RELEASE_DONE = auto()
    RELEASE_FAILED = auto()
    PAUSE_OVER = auto()
    LOST = auto()  # The BM-SC has taken it back.
    LOST_IN_DOUBT = auto()  # It may have, or a request of ours may have come after it did.
    GRANTED_AGAIN = auto()
    EXPIRED = auto()  # Unrenewed for so long that it surely has.
    SETTLED = auto()  # Nothing that we sent can have outlived it.


class TmgiEffect(Enum):
    RENEW = auto()
    DOUBT = auto()  # Withhold its ports until it is renewed.
    RESUME = auto()  # Requests may be sent on it again.
    MARK = auto()  # Store that it is condemned.
    EVICT = auto()  # Take it from its users and its pool.
    END_FLOWS = auto()
    RELEASE = auto()
    OFF_AIR = auto()  # No deletion need wait for it any longer.
    FORGET = auto()


S, E, Do = TmgiState, TmgiEvent, TmgiEffect
_USED = (S.HELD, S.QUARANTINED, S.CONDEMNED)
_LEAVING = (S.CONDEMNED, S.RELEASING, S.PAUSED, S.RELEASED)
_SAME = None

# An event with no row for the state changes nothing.
# fmt: off
_ROWS: tuple[tuple[tuple[TmgiState, ...], TmgiEvent, TmgiState | None, tuple[TmgiEffect, ...]], ...] = (
    # In these states             this event         leads to     and has these effects
    (_USED,                       E.RENEWAL_DUE,     _SAME,       (Do.RENEW,)),
    (_USED,                       E.RENEWED,         _SAME,       ()),
    (_USED,                       E.RENEWAL_FAILED,  _SAME,       ()),
    (_USED,                       E.MAY_BE_RENEWED,  _SAME,       ()),
    (_USED,                       E.LIFETIME_TOLD,   _SAME,       ()),

    ((S.HELD, S.QUARANTINED),         E.LOCKED_OUT,      _SAME,       ()),
    ((S.HELD, S.QUARANTINED),         E.MAY_HAVE_EXPIRED, _SAME,      (Do.DOUBT, Do.RENEW)),
    ((S.HELD, S.QUARANTINED),         E.OUTCOME_UNKNOWN, S.QUARANTINED,   ()),
    ((S.QUARANTINED,),                E.QUARANTINE_OVER, S.HELD,      (Do.RESUME,)),
    ((S.HELD, S.QUARANTINED),         E.CONDEMN,         S.CONDEMNED, (Do.MARK, Do.EVICT)),
    ((S.HELD,),                   E.LOST,            S.GONE,      (Do.EVICT, Do.END_FLOWS, Do.FORGET)),
    ((S.QUARANTINED,),                E.LOST,            S.CONDEMNED, (Do.MARK, Do.EVICT, Do.END_FLOWS)),
    ((S.HELD, S.QUARANTINED),         E.LOST_IN_DOUBT,   S.CONDEMNED, (Do.MARK, Do.EVICT, Do.END_FLOWS)),

    ((S.CONDEMNED,),              E.VACATED,         S.RELEASING, (Do.RELEASE,)),
    ((S.RELEASING,),              E.RELEASE_DONE,    S.RELEASED,  (Do.END_FLOWS, Do.OFF_AIR)),
    ((S.RELEASING,),              E.RELEASE_FAILED,  S.PAUSED,    ()),
    ((S.PAUSED,),                 E.PAUSE_OVER,      S.RELEASING, (Do.RELEASE,)),
    ((S.RELEASED,),               E.QUARANTINE_OVER, S.RELEASING, (Do.RELEASE,)),
    ((S.RELEASED, S.PAUSED),      E.SETTLED,         S.GONE,      (Do.END_FLOWS, Do.OFF_AIR, Do.FORGET)),

    (_LEAVING,                    E.OUTCOME_UNKNOWN, _SAME,       ()),
    (_LEAVING,                    E.GRANTED_AGAIN,   _SAME,       (Do.END_FLOWS,)),
    (_LEAVING,                    E.LOST_IN_DOUBT,   _SAME,       (Do.END_FLOWS,)),
    (_LEAVING,                    E.EXPIRED,         _SAME,       (Do.END_FLOWS, Do.OFF_AIR)),
    (_LEAVING,                    E.LOST,            S.GONE,      (Do.END_FLOWS, Do.OFF_AIR, Do.FORGET)),
)
# fmt: on
TABLE = {(state, event): (then or state, effects) for states, event, then, effects in _ROWS for state in states}

_WITHOUT_LIFETIME = 60.0
"""How often to renew a TMGI whose lifetime is absent or zero, which the specification leaves open."""
_RENEWALS_IN_DOUBT = 3
"""A TMGI that may have expired is given up after so many more renewals have failed."""
_BRISK_RELEASES = 12
"""After so many, each pause is twice the last, until the TMGI expires."""


class TmgiLifecycle(NamedTuple):
    grant_number: int
    granted_at: float
    state: TmgiState = TmgiState.HELD
    lifetime: float = math.inf
    act_at: float = math.inf
    """The next renewal, or the next try to release."""
    lapses_at: float = math.inf
    """The earliest that it may expire."""
    alive_until: float = math.inf
    """The latest. Minus infinity once that has passed."""
    unsafe_until: float = -math.inf
    """Only a release that is sent after this is sure to be the last word."""
    released_at: float = -math.inf
    failures: int = 0
    renewed_at: float = -math.inf
    """When the last grant or renewal was asked for."""
    may_have_expired: bool = False

    @property
    def is_ours(self) -> bool:
        return self.state is S.HELD or self.state is S.QUARANTINED

    @property
    def is_renewed(self) -> bool:
        return self.state in _USED

    @property
    def expects_release(self) -> bool:
        """It is on its way to a first release, and none has failed."""
        return self.state is S.CONDEMNED or (self.state is S.RELEASING and not self.failures)


class TmgiEventDetail(NamedTuple):
    """What some events come with."""

    sent_at: float = 0.0
    lifetime: float = math.inf
    quarantine: float = 0.0


def step(
    lifecycle: TmgiLifecycle, event: TmgiEvent, now: float, detail: TmgiEventDetail
) -> tuple[TmgiLifecycle, tuple[TmgiEffect, ...]]:
    # A late request may land on a grant that we never heard of, so a release that is owed outlasts any loss.
    if event is E.LOST and not lifecycle.is_ours and lifecycle.unsafe_until > -math.inf:
        event = E.LOST_IN_DOUBT
    is_last_try = lifecycle.is_ours and lifecycle.may_have_expired and lifecycle.failures + 1 >= _RENEWALS_IN_DOUBT
    if event is E.RENEWAL_FAILED and is_last_try:
        lifecycle, event = _timed(lifecycle, event, now, detail), E.LOST_IN_DOUBT
    if not (row := TABLE.get((lifecycle.state, event))):
        return lifecycle, ()
    lifecycle = _timed(lifecycle, event, now, detail)
    return lifecycle if lifecycle.state is row[0] else lifecycle._replace(state=row[0]), row[1]


def next_event(lifecycle: TmgiLifecycle) -> tuple[float, TmgiEvent]:
    """What time alone will bring, and when."""
    expiry = lifecycle.alive_until if lifecycle.alive_until > -math.inf else math.inf
    match lifecycle.state:
        case S.HELD | S.QUARANTINED:
            # 5.2.1 promises nothing past the lifetime, but a renewal whose answer was lost may have worked.
            end = (expiry, E.LOST_IN_DOUBT) if lifecycle.may_have_expired else (lifecycle.lapses_at, E.MAY_HAVE_EXPIRED)
            due = [end, (lifecycle.act_at, E.RENEWAL_DUE)]
            due += [(lifecycle.unsafe_until, E.QUARANTINE_OVER)] if lifecycle.state is S.QUARANTINED else []
        case S.CONDEMNED:
            due = [(expiry, E.EXPIRED), (lifecycle.act_at, E.RENEWAL_DUE)]
        case S.PAUSED if lifecycle.alive_until == -math.inf and lifecycle.failures > _BRISK_RELEASES:
            due = [(lifecycle.act_at, E.SETTLED)]
        case S.PAUSED:
            due = [(expiry, E.EXPIRED), (lifecycle.act_at, E.PAUSE_OVER)]
        case S.RELEASED:
            due = [
                (
                    lifecycle.unsafe_until,
                    E.SETTLED if lifecycle.released_at > lifecycle.unsafe_until else E.QUARANTINE_OVER,
                )
            ]
        case _:
            due = [(expiry, E.EXPIRED)]
    return min(due, key=lambda pair: pair[0])


def granted(grant_number: int, granted_at: float, now: float, detail: TmgiEventDetail) -> TmgiLifecycle:
    """A lifetime counts from the sending. Renewal is at half of it (TS 23.468 5.1.2.2.4)."""
    sent_at, lifetime, _ = detail
    span = lifetime if lifetime < math.inf else 2 * _WITHOUT_LIFETIME
    grid = span / 16  # Rounded down, so that neighbours share a GAR.
    renew_at = (sent_at + span / 2) // grid * grid
    return TmgiLifecycle(
        grant_number, granted_at, S.HELD, lifetime, renew_at, sent_at + lifetime, now + lifetime, renewed_at=sent_at
    )


def _timed(lifecycle: TmgiLifecycle, event: TmgiEvent, now: float, detail: TmgiEventDetail) -> TmgiLifecycle:
    match event:
        case E.RENEWAL_DUE:
            return lifecycle._replace(act_at=math.inf)
        case E.LIFETIME_TOLD if now + detail.lifetime + 1 < lifecycle.lapses_at:  # It comes in whole seconds.
            lifecycle = lifecycle._replace(act_at=min(lifecycle.act_at, granted(0, 0, now, detail).act_at))
            if lifecycle.renewed_at <= detail.sent_at:  # Otherwise a renewal may have come after it.
                return lifecycle._replace(lifetime=detail.lifetime, lapses_at=now + detail.lifetime)
        case E.RENEWED if detail.sent_at >= lifecycle.renewed_at:
            return granted(lifecycle.grant_number, lifecycle.granted_at, now, detail)._replace(
                unsafe_until=lifecycle.unsafe_until
            )
        case E.RENEWAL_FAILED:
            pause = min(0.25 * 2 ** min(lifecycle.failures + 1, 8), lifecycle.lifetime / 12, 30.0)
            alive_until = now + detail.quarantine + lifecycle.lifetime if detail.quarantine else lifecycle.alive_until
            return lifecycle._replace(act_at=now + pause, alive_until=alive_until, failures=lifecycle.failures + 1)
        case E.MAY_BE_RENEWED:
            return lifecycle._replace(alive_until=now + detail.quarantine + lifecycle.lifetime)
        case E.LOCKED_OUT:
            return lifecycle._replace(
                lapses_at=now + lifecycle.lifetime, alive_until=now + detail.quarantine + lifecycle.lifetime
            )
        case E.MAY_HAVE_EXPIRED if not lifecycle.may_have_expired:
            return lifecycle._replace(may_have_expired=True, failures=0)
        case E.OUTCOME_UNKNOWN:
            return lifecycle._replace(unsafe_until=now + detail.quarantine)
        case E.QUARANTINE_OVER if lifecycle.state is S.QUARANTINED:
            return lifecycle._replace(unsafe_until=-math.inf)
        case E.GRANTED_AGAIN:
            return lifecycle._replace(unsafe_until=max(lifecycle.unsafe_until, now), alive_until=now + detail.lifetime)
        case E.VACATED:
            return lifecycle._replace(failures=0)
        case E.RELEASE_DONE:
            return lifecycle._replace(released_at=detail.sent_at, failures=0)
        case E.RELEASE_FAILED:
            pause = min(0.5 * 2.0**lifecycle.failures, 30.0) * 2.0 ** min(
                max(lifecycle.failures - _BRISK_RELEASES, 0), 7
            )
            return lifecycle._replace(act_at=now + pause, failures=lifecycle.failures + 1)
        case E.EXPIRED:
            return lifecycle._replace(alive_until=-math.inf)
    return lifecycle
