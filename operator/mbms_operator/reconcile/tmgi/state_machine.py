"""The state machine of one TMGI, as a table.

`TmgiTracker` runs it for every TMGI. The functions here are pure: `step` returns a new state and names the effects, and
`next_event` says which event time alone will bring.

Releasing a TMGI is the only way to be sure that nothing is on air on it, so every doubt leads to CONDEMNED. An ordinary
release takes the same way, with no users to move and no quarantine to wait for.
"""

import math
from enum import Enum, auto
from typing import NamedTuple


class TmgiState(Enum):
    """The state of a TMGI, from its grant to the moment when it is forgotten."""

    HELD = auto()
    QUARANTINED = auto()  # It is held, but a request of unknown outcome may still reach the BM-SC.
    CONDEMNED = auto()  # It will be released once its users have moved to another TMGI.
    RELEASING = auto()
    PAUSED = auto()  # Its release failed, and will be tried again.
    RELEASED = auto()  # It is remembered until any quarantine has ended.
    GONE = auto()


class TmgiEvent(Enum):
    """Something that happens to a TMGI: an answer, a notification, a decision or the passing of time."""

    RENEWAL_DUE = auto()
    RENEWED = auto()
    RENEWAL_FAILED = auto()
    MAY_BE_RENEWED = auto()  # A renewal was sent whose answer we have not heard.
    LOCKED_OUT = auto()  # This replica cannot renew it, but the one that has the connection does.
    MAY_HAVE_EXPIRED = auto()
    LIFETIME_TOLD = auto()  # A START's answer gave the remaining lifetime. That answer renews nothing.
    OUTCOME_UNKNOWN = auto()
    QUARANTINE_OVER = auto()
    CONDEMN = auto()
    VACATED = auto()  # No user is still moving, and no request is in flight.
    RELEASE_DONE = auto()
    RELEASE_FAILED = auto()
    PAUSE_OVER = auto()
    LOST = auto()  # The BM-SC has taken it back.
    LOST_IN_DOUBT = auto()  # It may be lost, or a request of ours may have arrived after the loss.
    GRANTED_AGAIN = auto()
    EXPIRED = auto()  # It has gone without renewal for so long that it has surely expired.
    SETTLED = auto()  # No request of ours can still reach it.


class TmgiEffect(Enum):
    """What must be done after a transition. The `TmgiEffectHandler` does most of these."""

    RENEW = auto()
    WITHHOLD_PORTS = auto()  # Keep its ports from senders until it is renewed.
    RESUME = auto()  # Allow requests on it again.
    MARK = auto()  # Store in the journal that it is condemned.
    EVICT = auto()  # Take it away from its users and its pool.
    END_FLOWS = auto()
    RELEASE = auto()
    OFF_AIR = auto()  # Let the deletions go on that waited for it.
    FORGET = auto()


# These short names keep each row of the table on one line.
S = TmgiState
E = TmgiEvent
Do = TmgiEffect
_OURS = (S.HELD, S.QUARANTINED)
_USED = (S.HELD, S.QUARANTINED, S.CONDEMNED)
_LEAVING = (S.CONDEMNED, S.RELEASING, S.PAUSED, S.RELEASED)
_SAME = None

# An event with no row for the state changes nothing.
# fmt: off
_ROWS: tuple[tuple[tuple[TmgiState, ...], TmgiEvent, TmgiState | None, tuple[TmgiEffect, ...]], ...] = (
    # In these states         this event          leads to       and has these effects
    (_USED,                   E.RENEWAL_DUE,      _SAME,         (Do.RENEW,)),
    (_USED,                   E.RENEWED,          _SAME,         ()),
    (_USED,                   E.RENEWAL_FAILED,   _SAME,         ()),
    (_USED,                   E.MAY_BE_RENEWED,   _SAME,         ()),
    (_USED,                   E.LIFETIME_TOLD,    _SAME,         ()),

    (_OURS,                   E.LOCKED_OUT,       _SAME,         ()),
    (_OURS,                   E.MAY_HAVE_EXPIRED, _SAME,         (Do.WITHHOLD_PORTS, Do.RENEW)),
    (_OURS,                   E.OUTCOME_UNKNOWN,  S.QUARANTINED, ()),
    ((S.QUARANTINED,),        E.QUARANTINE_OVER,  S.HELD,        (Do.RESUME,)),
    (_OURS,                   E.CONDEMN,          S.CONDEMNED,   (Do.MARK, Do.EVICT)),
    ((S.HELD,),               E.LOST,             S.GONE,        (Do.EVICT, Do.END_FLOWS, Do.FORGET)),
    ((S.QUARANTINED,),        E.LOST,             S.CONDEMNED,   (Do.MARK, Do.EVICT, Do.END_FLOWS)),
    (_OURS,                   E.LOST_IN_DOUBT,    S.CONDEMNED,   (Do.MARK, Do.EVICT, Do.END_FLOWS)),

    ((S.CONDEMNED,),          E.VACATED,          S.RELEASING,   (Do.RELEASE,)),
    ((S.RELEASING,),          E.RELEASE_DONE,     S.RELEASED,    (Do.END_FLOWS, Do.OFF_AIR)),
    ((S.RELEASING,),          E.RELEASE_FAILED,   S.PAUSED,      ()),
    ((S.PAUSED,),             E.PAUSE_OVER,       S.RELEASING,   (Do.RELEASE,)),
    ((S.RELEASED,),           E.QUARANTINE_OVER,  S.RELEASING,   (Do.RELEASE,)),
    ((S.RELEASED, S.PAUSED),  E.SETTLED,          S.GONE,        (Do.END_FLOWS, Do.OFF_AIR, Do.FORGET)),

    (_LEAVING,                E.OUTCOME_UNKNOWN,  _SAME,         ()),
    (_LEAVING,                E.GRANTED_AGAIN,    _SAME,         (Do.END_FLOWS,)),
    (_LEAVING,                E.LOST_IN_DOUBT,    _SAME,         (Do.END_FLOWS,)),
    (_LEAVING,                E.EXPIRED,          _SAME,         (Do.END_FLOWS, Do.OFF_AIR)),
    (_LEAVING,                E.LOST,             S.GONE,        (Do.END_FLOWS, Do.OFF_AIR, Do.FORGET)),
)
# fmt: on
TABLE = {(state, event): (then or state, effects) for states, event, then, effects in _ROWS for state in states}

_WITHOUT_LIFETIME = 60.0
"""The seconds between renewals of a TMGI whose lifetime is absent or zero, which the specification leaves open."""
_RENEWALS_IN_DOUBT = 3
"""A TMGI that may have expired is given up after so many more renewals have failed."""
_BRISK_RELEASES = 12
"""After this many failed releases, each pause is twice the last, until the TMGI expires."""


class TmgiLifecycle(NamedTuple):
    """The state of one TMGI, with the times that drive it. All times are on the monotonic clock."""

    grant_number: int
    granted_at: float
    state: TmgiState = TmgiState.HELD
    lifetime: float = math.inf
    next_action_at: float = math.inf
    """The time of the next renewal, or of the next try to release the TMGI."""
    earliest_expiry: float = math.inf
    """The lifetime counts from the sending of the request here, so the TMGI cannot expire before this."""
    latest_expiry: float = math.inf
    """The TMGI has surely expired by this time. The value becomes minus infinity once that has passed."""
    quarantined_until: float = -math.inf
    """A late request may arrive until this time, so only a release that is sent later is sure to be the last."""
    released_at: float = -math.inf
    failures: int = 0
    renewed_at: float = -math.inf
    """The time at which the last successful allocation or renewal was sent."""
    may_have_expired: bool = False

    @property
    def is_ours(self) -> bool:
        return self.state is S.HELD or self.state is S.QUARANTINED

    @property
    def is_renewed(self) -> bool:
        """Return whether the TMGI is kept alive. A condemned one is, while its users move."""
        return self.state in _USED

    @property
    def expects_release(self) -> bool:
        """Return whether the TMGI is on its way to a release, and no release has failed."""
        return self.state is S.CONDEMNED or (self.state is S.RELEASING and not self.failures)


class TmgiEventDetail(NamedTuple):
    """The values that some events come with: when the request was sent, and two durations in seconds."""

    sent_at: float = 0.0
    lifetime: float = math.inf
    quarantine: float = 0.0


def step(
    lifecycle: TmgiLifecycle, event: TmgiEvent, now: float, detail: TmgiEventDetail
) -> tuple[TmgiLifecycle, tuple[TmgiEffect, ...]]:
    """Return the TMGI's state after the event, and the effects that the caller must carry out."""
    # A late request may land on a grant that we never heard of, so a release that is owed outlasts any loss.
    if event is E.LOST and not lifecycle.is_ours and lifecycle.quarantined_until > -math.inf:
        event = E.LOST_IN_DOUBT
    is_last_try = lifecycle.is_ours and lifecycle.may_have_expired and lifecycle.failures + 1 >= _RENEWALS_IN_DOUBT
    if event is E.RENEWAL_FAILED and is_last_try:
        lifecycle = _with_new_times(lifecycle, event, now, detail)
        event = E.LOST_IN_DOUBT
    row = TABLE.get((lifecycle.state, event))
    if not row:
        return lifecycle, ()
    next_state, effects = row
    lifecycle = _with_new_times(lifecycle, event, now, detail)
    if lifecycle.state is not next_state:
        lifecycle = lifecycle._replace(state=next_state)
    return lifecycle, effects


def next_event(lifecycle: TmgiLifecycle) -> tuple[float, TmgiEvent]:
    """Return the time and the kind of the next event that time alone will bring."""
    expiry = lifecycle.latest_expiry if lifecycle.latest_expiry > -math.inf else math.inf
    match lifecycle.state:
        case S.HELD | S.QUARANTINED:
            # 5.2.1 promises nothing past the lifetime, but a renewal whose answer was lost may have worked.
            end = (
                (expiry, E.LOST_IN_DOUBT)
                if lifecycle.may_have_expired
                else (lifecycle.earliest_expiry, E.MAY_HAVE_EXPIRED)
            )
            due = [end, (lifecycle.next_action_at, E.RENEWAL_DUE)]
            if lifecycle.state is S.QUARANTINED:
                due.append((lifecycle.quarantined_until, E.QUARANTINE_OVER))
        case S.CONDEMNED:
            due = [(expiry, E.EXPIRED), (lifecycle.next_action_at, E.RENEWAL_DUE)]
        case S.PAUSED if lifecycle.latest_expiry == -math.inf and lifecycle.failures > _BRISK_RELEASES:
            due = [(lifecycle.next_action_at, E.SETTLED)]
        case S.PAUSED:
            due = [(expiry, E.EXPIRED), (lifecycle.next_action_at, E.PAUSE_OVER)]
        case S.RELEASED:
            was_released_after_quarantine = lifecycle.released_at > lifecycle.quarantined_until
            due = [(lifecycle.quarantined_until, E.SETTLED if was_released_after_quarantine else E.QUARANTINE_OVER)]
        case _:
            due = [(expiry, E.EXPIRED)]
    return min(due, key=lambda pair: pair[0])


def granted(grant_number: int, granted_at: float, now: float, detail: TmgiEventDetail) -> TmgiLifecycle:
    """Return the state of a TMGI that was just granted or renewed.

    Its lifetime counts from the sending of the request, and it is renewed after half of that (TS 23.468 5.1.2.2.4).
    """
    sent_at, lifetime, _ = detail
    span = lifetime if lifetime < math.inf else 2 * _WITHOUT_LIFETIME
    grid = span / 16  # The time is rounded down to a grid, so that TMGIs that are due close together share a GAR.
    renew_at = (sent_at + span / 2) // grid * grid
    return TmgiLifecycle(
        grant_number, granted_at, S.HELD, lifetime, renew_at, sent_at + lifetime, now + lifetime, renewed_at=sent_at
    )


def _with_new_times(lifecycle: TmgiLifecycle, event: TmgiEvent, now: float, detail: TmgiEventDetail) -> TmgiLifecycle:
    """Apply what the event means for the times and counts. The table decides the state."""
    # A renewal of unknown outcome may arrive until its quarantine ends, and then gives one more lifetime.
    expiry_after_late_renewal = now + detail.quarantine + lifecycle.lifetime
    match event:
        case E.RENEWAL_DUE:
            return lifecycle._replace(next_action_at=math.inf)
        case E.LIFETIME_TOLD:
            return _with_remaining_lifetime(lifecycle, now, detail)
        case E.RENEWED if detail.sent_at >= lifecycle.renewed_at:
            renewed = granted(lifecycle.grant_number, lifecycle.granted_at, now, detail)
            return renewed._replace(quarantined_until=lifecycle.quarantined_until)
        case E.RENEWAL_FAILED:
            pause = min(0.25 * 2 ** min(lifecycle.failures + 1, 8), lifecycle.lifetime / 12, 30.0)
            expiry = expiry_after_late_renewal if detail.quarantine else lifecycle.latest_expiry
            return lifecycle._replace(next_action_at=now + pause, latest_expiry=expiry, failures=lifecycle.failures + 1)
        case E.MAY_BE_RENEWED:
            return lifecycle._replace(latest_expiry=expiry_after_late_renewal)
        case E.LOCKED_OUT:
            return lifecycle._replace(earliest_expiry=now + lifecycle.lifetime, latest_expiry=expiry_after_late_renewal)
        case E.MAY_HAVE_EXPIRED if not lifecycle.may_have_expired:
            return lifecycle._replace(may_have_expired=True, failures=0)
        case E.OUTCOME_UNKNOWN:
            return lifecycle._replace(quarantined_until=now + detail.quarantine)
        case E.QUARANTINE_OVER if lifecycle.state is S.QUARANTINED:
            return lifecycle._replace(quarantined_until=-math.inf)
        case E.GRANTED_AGAIN:
            return lifecycle._replace(
                quarantined_until=max(lifecycle.quarantined_until, now), latest_expiry=now + detail.lifetime
            )
        case E.VACATED:
            return lifecycle._replace(failures=0)
        case E.RELEASE_DONE:
            return lifecycle._replace(released_at=detail.sent_at, failures=0)
        case E.RELEASE_FAILED:
            return lifecycle._replace(
                next_action_at=now + _release_pause(lifecycle.failures), failures=lifecycle.failures + 1
            )
        case E.EXPIRED:
            return lifecycle._replace(latest_expiry=-math.inf)
    return lifecycle


def _with_remaining_lifetime(lifecycle: TmgiLifecycle, now: float, detail: TmgiEventDetail) -> TmgiLifecycle:
    """Take in the lifetime from a START's answer, if it is shorter than we believed."""
    is_shorter = now + detail.lifetime + 1 < lifecycle.earliest_expiry  # The value comes in whole seconds.
    if not is_shorter:
        return lifecycle
    lifecycle = lifecycle._replace(
        next_action_at=min(lifecycle.next_action_at, granted(0, 0, now, detail).next_action_at)
    )
    if lifecycle.renewed_at > detail.sent_at:  # That renewal may have reached the BM-SC after the START.
        return lifecycle
    return lifecycle._replace(lifetime=detail.lifetime, earliest_expiry=now + detail.lifetime)


def _release_pause(failures: int) -> float:
    brisk_pause = min(0.5 * 2.0**failures, 30.0)
    further_doublings = min(max(failures - _BRISK_RELEASES, 0), 7)
    return brisk_pause * 2.0**further_doublings
