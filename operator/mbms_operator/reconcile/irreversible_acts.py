"""The one way to an act that cannot be undone at the BM-SC.

A release, a raised Restart-Counter and a change of BM-SC all end flows, and handsets must then be told new TMGIs.
Whoever decides on one calls `IrreversibleActRecorder.justify` first, with a member of `Evidence`. That enum is
therefore the whole list of grounds for such an act, and each use of one is in the log and in an Event.
"""

import logging
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

from mbms_operator.api.resource import Resource
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.interfaces import KubeEvent
from mbms_operator.support.logs import about_bmsc

log = logging.getLogger(__name__)


class IrreversibleAct(NamedTuple):
    """An act that cannot be undone, as its Event shows it. `{}` in the text stands for a TMGI or a host."""

    reason: str
    text: str
    warning: bool = True


_GIVE_BACK = IrreversibleAct(Reason.TMGI_RELEASED, "Releasing TMGI {}", warning=False)
_CLEAR = IrreversibleAct(Reason.TMGI_RELEASED, "Releasing TMGI {}")
_REPLACE = IrreversibleAct(Reason.TMGI_REPLACED, "TMGI {} is being replaced")
_START_ANEW = IrreversibleAct(
    Reason.NEW_START, "Raising our Restart-Counter and releasing all TMGIs of {}", warning=False
)
_RESET = IrreversibleAct(Reason.RESET, "Releasing all TMGIs of {}, and starting its bearers again")
_RELEASE_ALL = IrreversibleAct(Reason.ALL_TMGIS_RELEASED, "Releasing all our TMGIs at {}")
_CHANGE_BMSC = IrreversibleAct(Reason.BMSC_REPLACED, "{} takes over")


class Evidence(Enum):
    """A ground for an act that cannot be undone. Each value is the act, and the reason that its Event gives."""

    NOT_NEEDED = _GIVE_BACK, "no spec needs it"
    BEARER_REMOVED = _GIVE_BACK, "its bearer was removed by force"
    SPOILT_GRANT = _GIVE_BACK, "it was granted while an earlier request for that number could still arrive"

    LOST_IN_DOUBT = _CLEAR, "it is lost, and a request of ours may have kept it or may still reach it"
    NOT_AUTHORIZED = _CLEAR, "the BM-SC keeps refusing to renew it, while it serves us otherwise"
    UNANSWERED_AFTER_RESTART = _CLEAR, "the BM-SC restarted, and did not say in time whether it has kept it"
    JOURNALLED = _CLEAR, "the journal shows that its release is still owed"

    START_UNKNOWN = _REPLACE, "the outcome of a START on it is unknown"
    UNKNOWN_FLOW = _REPLACE, "the BM-SC reports a flow on it that we do not know"
    FLOW_ID_TWICE = _REPLACE, "the BM-SC gave out one flow identifier twice"
    WAITING_FLOW_DENIED = _REPLACE, "the BM-SC denies a flow on it that may yet start"
    NOT_STOPPED = _REPLACE, "a flow on it cannot be stopped"
    NOT_CHANGED_BACK = _REPLACE, "a flow on it cannot be changed back"
    ENDED_IN_QUARANTINE = _REPLACE, "a flow on it ended while a request may still arrive"
    SURVIVOR_NOT_AUDITED = _REPLACE, "the BM-SC restarted, and no audit can tell whether its flows survived"
    RECORDS_DISAGREE = _REPLACE, "the stored records about it contradict each other"
    POOL_REMOVED = _REPLACE, "its pool was removed by force, and with it the record of its flows"

    NEW_STATE = _START_ANEW, "the Bmsc has no record of what an earlier owner of this identity held"
    RESET_ASKED = _RESET, "a person asked for a reset"
    STATE_WENT_BACK = _RESET, "its stored state is older than one that a replica has seen"
    BMSC_REMOVED = _RELEASE_ALL, "the Bmsc was removed by force"
    FORMER_BMSC_IS_BACK = _RELEASE_ALL, "we have left that BM-SC, and it does not know its successor's TMGIs"
    OTHER_BMSC_SERVES = _CHANGE_BMSC, "our BM-SC has been unreachable for timers.pathFailure, and that one serves us"
    ONLY_OTHER_BMSC_SERVES = _CHANGE_BMSC, "our BM-SC does not authorise us and holds nothing, and that one serves us"


class IrreversibleActRecorder:
    """Puts each act that cannot be undone in the log and in an Event, together with its evidence."""

    def __init__(self, bmsc: Callable[[], Resource], post: Callable[[KubeEvent], object]) -> None:
        self._bmsc = bmsc
        self._post = post

    def justify(self, evidence: Evidence, subject: str, affected: Sequence[Resource] = ()) -> None:
        """Log an act with its evidence, and post it on the affected objects, or else on the Bmsc."""
        act, why = evidence.value
        bmsc = self._bmsc()
        message = f"{act.text.format(subject)}: {why}."
        log.log(
            logging.WARNING if act.warning else logging.INFO,
            "Bmsc %s: %s: %s",
            bmsc.key,
            act.reason,
            message,
            extra=about_bmsc(bmsc.key.name, reason=act.reason),
        )
        for resource in affected or (bmsc,):
            self._post(KubeEvent(resource, act.reason, message, act.warning))
