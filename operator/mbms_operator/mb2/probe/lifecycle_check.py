"""The check behind `probe --exercise`, which takes one TMGI and one bearer through every procedure of MB2-C.

It shows how a BM-SC behaves where the specification leaves a choice, and how long each procedure takes. `cli.probe`
runs it on the connection of a `PeerProbe`, and passes the findings to `suggested_settings`.

A running operator may hold TMGIs at that BM-SC under the same identity. So the check names only its own TMGI, and only
while that TMGI is surely its own. Once a TMGI has expired, been released or been lost in a restart, the next grant may
have the same value.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NoReturn

from mbms_operator.diameter import base
from mbms_operator.diameter.application import same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import NoAnswer
from mbms_operator.diameter.message import Message
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import result_of
from mbms_operator.mb2.link.restart_counter import KnownBmsc, RestartVerdict
from mbms_operator.mb2.messages import (
    BearerRequest,
    BearerResponse,
    GcsActionAnswer,
    GcsActionRequest,
    GcsNotificationRequest,
)
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome, UnknownOutcome, read_outcome
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.probe.peer_probe import PeerProbe, ProbeStep
from mbms_operator.mb2.results import (
    ALLOCATION_PROBLEMS,
    BEARER_PROBLEMS,
    DEALLOCATION_PROBLEMS,
    AllocationResult,
    BearerResult,
    DeallocationResult,
    explain,
)
from mbms_operator.mb2.values import StartStopIndication, Tmgi
from mbms_operator.support import clock
from mbms_operator.support.address import Address

_LOWEST_ARP_PRIORITY = 15
_LIFETIME_TOLERANCE = 1
"""A START counts as shortening the TMGI's life only by more than this many seconds, as lifetimes are whole seconds."""


class LifecycleStep(StrEnum):
    """The steps of the check, in their order. Each value is the name that is printed."""

    ALLOCATE = "allocate"
    RENEW = "renew"
    START = "start"
    AUDIT = "audit"
    """An UPDATE that changes nothing shows whether the BM-SC accepts the operator's audits."""
    MODIFY = "modify"
    OVERLAP = "overlap"
    """A second START in the same area shows whether the BM-SC refuses an overlap."""
    STOP = "stop"
    RELEASE = "release"


_MAY_BE_REFUSED = (LifecycleStep.AUDIT, LifecycleStep.OVERLAP)
"""These steps ask whether the BM-SC accepts something, so a refusal is a finding and not a failure."""


@dataclass
class LifecycleFindings:
    """What the check has learnt about the BM-SC whose Origin-Host is `host`."""

    host: str
    seconds: dict[str, float] = field(default_factory=dict)
    """This says how long the BM-SC took to answer in each `LifecycleStep` that was reached."""
    lifetime: int | None = None
    """This is the shortest TMGI lifetime that the BM-SC has stated, in seconds."""
    refuses_audits: bool = False


class _CheckAbortedError(Exception):
    """A step has failed or the user has asked to stop, so nothing is left to do but the release."""


class LifecycleCheck:
    """Allocate a TMGI, use it for a bearer, and release it, reporting each step as it ends.

    `probe` must have passed its own steps, and must still be connected. `params` describes the test bearer.
    """

    def __init__(
        self, probe: PeerProbe, params: BearerParams, report: Callable[[ProbeStep], None], stop: asyncio.Event
    ) -> None:
        assert probe.greeting
        self.findings = LifecycleFindings(probe.greeting[base.ORIGIN_HOST])
        self._probe = probe
        self._params = params
        self._report = report
        self._stop = stop
        self._seen_in_messages = KnownBmsc()
        """This holds the BM-SC's counters as its MB2-C messages have shown them."""
        self._seen_in_ceas = KnownBmsc()
        """This holds the BM-SC's counters as its CEAs have shown them, if the BM-SC is our peer."""
        self._tmgi: Tmgi | None = None
        """This is our TMGI. It becomes None as soon as the value may belong to somebody else."""
        self._expires_at = math.inf
        self._forget_tmgi_if_restarted(probe.greeting)
        probe.takes = self._accept_notification

    async def run(self) -> None:
        """Run the steps. After a failure, or once `stop` is set, await any answer that is due and release the TMGI."""
        try:
            tmgi = await self._allocate()
            await self._renew(tmgi)
            await self._run_bearer_steps(tmgi)
        except _CheckAbortedError:
            pass
        finally:
            await self._release()

    async def _allocate(self) -> Tmgi:
        step = LifecycleStep.ALLOCATE
        asked_at = clock.now()
        answer = await self._send_or_abort(step, GcsActionRequest(allocate=1))
        if not answer.allocation or not answer.allocation.tmgis:
            self._abort(step, explain(_allocation_result(answer), ALLOCATION_PROBLEMS).message)
        tmgi = answer.allocation.tmgis[0]
        self._tmgi = tmgi
        self._note_lifetime(answer.allocation.lifetime, asked_at)
        self._report_success(step, f"TMGI {tmgi}, {_describe_lifetime(answer.allocation.lifetime)}")
        return tmgi

    async def _renew(self, tmgi: Tmgi) -> None:
        step = LifecycleStep.RENEW
        asked_at = clock.now()
        answer = await self._send_or_abort(step, GcsActionRequest(renew=(tmgi,)))
        if not answer.allocation or tmgi not in answer.allocation.tmgis:
            if _allocation_result(answer) & AllocationResult.UNKNOWN_TMGI:
                self._tmgi = None
            self._abort(step, explain(_allocation_result(answer), ALLOCATION_PROBLEMS).message)
        self._expires_at = math.inf  # The renewal replaces the earlier lifetime, even if it states no new one.
        self._note_lifetime(answer.allocation.lifetime, asked_at)
        self._report_success(step, _describe_lifetime(answer.allocation.lifetime))

    async def _run_bearer_steps(self, tmgi: Tmgi) -> None:
        start = self._params.start(tmgi, clock.wall())
        flow_id = await self._start(start)
        await self._audit(tmgi, flow_id)
        await self._modify(tmgi, flow_id)
        overlap = await self._overlap(start)
        await self._stop_flow(tmgi, flow_id)
        if overlap.succeeded and overlap.flow_id != flow_id:
            await self._stop_flow(tmgi, overlap.flow_id)

    async def _start(self, start: BearerRequest) -> int:
        """Start the bearer, and return its flow's identifier."""
        asked_at = clock.now()
        response = await self._send_bearer_request(LifecycleStep.START, start)
        if not response.succeeded or response.flow_id is None:
            self._abort(LifecycleStep.START, _describe_refusal(response))
        destinations = " or ".join(str(Address(address, response.port or 0)) for address in response.addresses)
        detail = f"flow {response.flow_id}, with media to {destinations or 'no address'}"
        if response.lifetime and clock.now() + response.lifetime + _LIFETIME_TOLERANCE < self._expires_at:
            self._note_lifetime(response.lifetime, asked_at)
            detail += f", and the TMGI now lives {_describe_lifetime(response.lifetime)}"
        self._report_success(LifecycleStep.START, detail)
        return response.flow_id

    async def _audit(self, tmgi: Tmgi, flow_id: int) -> None:
        update = self._params.update(tmgi, flow_id, self._params)
        response = await self._send_bearer_request(LifecycleStep.AUDIT, update)
        self.findings.refuses_audits = not response.succeeded
        self._report_success(LifecycleStep.AUDIT, f"an UPDATE that changes nothing is {_describe_verdict(response)}")

    async def _modify(self, tmgi: Tmgi, flow_id: int) -> None:
        """Send an UPDATE that restates the area, and moves the ARP priority by one."""
        qos = self._params.qos
        priority = qos.arp.priority - 1 if qos.arp.priority == _LOWEST_ARP_PRIORITY else qos.arp.priority + 1
        changed = self._params._replace(qos=qos._replace(arp=qos.arp._replace(priority=priority)))
        response = await self._send_bearer_request(LifecycleStep.MODIFY, changed.update(tmgi, flow_id, None))
        detail = f"the area is restated, and the ARP priority is now {priority}"
        self._report_response(LifecycleStep.MODIFY, response, detail)

    async def _overlap(self, start: BearerRequest) -> BearerResponse:
        response = await self._send_bearer_request(LifecycleStep.OVERLAP, start)
        self._report_success(LifecycleStep.OVERLAP, f"a second START in the same area is {_describe_verdict(response)}")
        return response

    async def _stop_flow(self, tmgi: Tmgi, flow_id: int | None) -> None:
        stop = BearerRequest(StartStopIndication.STOP, tmgi, flow_id)
        response = await self._send_bearer_request(LifecycleStep.STOP, stop)
        self._report_response(LifecycleStep.STOP, response, f"flow {flow_id} is off air")

    async def _release(self) -> None:
        """Release the TMGI if it is still surely ours, which also ends any flow on it."""
        step = LifecycleStep.RELEASE
        if self._tmgi and not self._probe.is_connected:
            await self._reconnect(self._tmgi)
        tmgi = self._tmgi
        if not tmgi:
            return
        if clock.now() >= self._expires_at:
            self._report_failure(step, f"TMGI {tmgi} is past its lifetime, and ends by itself.")
            return
        outcome = await self._send(step, GcsActionRequest(release=(tmgi,)))
        if not isinstance(outcome, GcsActionAnswer):
            self._report_left_behind(tmgi, _describe_failure(outcome))
            return
        result = dict(outcome.released)[tmgi]
        if result and not result & (DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI):
            self._report_left_behind(tmgi, explain(result, DEALLOCATION_PROBLEMS).message)
        else:
            self._report_success(step, f"TMGI {tmgi} is given back, and nothing is left")

    async def _reconnect(self, tmgi: Tmgi) -> None:
        """Dial until the BM-SC answers, and give the TMGI up if the BM-SC has restarted or stays unreachable."""
        timers = self._probe.settings.timers
        give_up_at = clock.now() + timers.path_failure
        while clock.now() < min(give_up_at, self._expires_at):
            had_counter = self._seen_in_messages.restart_counter is not None
            if await self._reach_bmsc():
                # 5.6.2: a BM-SC's first message after a restart has its counter, even if the earlier ones had none.
                if not had_counter and self._seen_in_messages.restart_counter is not None:
                    self._tmgi = None
                return
            await asyncio.sleep(timers.reconnect)
        self._tmgi = None
        self._report_left_behind(tmgi, "The BM-SC cannot be reached.")

    async def _reach_bmsc(self) -> bool:
        """Connect if need be, and return whether the BM-SC answers a GAR that asks for nothing."""
        if not await self._probe.reconnect():
            return False
        outcome = await self._send(None, GcsActionRequest())
        return not isinstance(outcome, UnknownOutcome)

    async def _send_bearer_request(self, step: LifecycleStep, request: BearerRequest) -> BearerResponse:
        """Return the response to one bearer request. Abort the check if the BM-SC does not know our TMGI."""
        answer = await self._send_or_abort(step, GcsActionRequest(bearers=(request,)))
        (response,) = answer.bearers
        if response.has(BearerResult.UNKNOWN_TMGI) and not response.succeeded:
            self._tmgi = None
            self._abort(step, _describe_refusal(response))
        return response

    async def _send_or_abort(self, step: LifecycleStep, action: GcsActionRequest) -> GcsActionAnswer:
        """Return the answer to a step's GAR. Abort the check if the GAR must not be sent, or if it fails as a whole."""
        if self._stop.is_set():
            raise _CheckAbortedError
        tmgi_is_gone = not self._tmgi or clock.now() >= self._expires_at
        if tmgi_is_gone and not action.allocate:
            self._abort(step, "The TMGI has expired, or the BM-SC has restarted.")
        outcome = await self._send(step, action)
        if isinstance(outcome, RefusedOutcome) and step in _MAY_BE_REFUSED:
            # The BM-SC has refused the whole GAR, which counts as a refusal of the one request in it.
            return GcsActionAnswer(bearers=(BearerResponse(BearerResult.INVALID_COMBINATION),))
        if not isinstance(outcome, GcsActionAnswer):
            detail = _describe_failure(outcome)
            if action.allocate and isinstance(outcome, UnknownOutcome):
                detail += " A TMGI that it granted is idle, and expires."
            self._abort(step, detail)
        return outcome

    async def _send(self, step: LifecycleStep | None, action: GcsActionRequest) -> Outcome:
        """Send a GAR to the BM-SC and return its outcome. Record the answer's time for the step, if there is a step."""
        sent_at = clock.now()
        answer = await self._probe.ask(action, self.findings.host)
        if isinstance(answer, NoAnswer):
            return UnknownOutcome(answer.reason)
        outcome = read_outcome(action, result_of(answer) or 0, answer.fields)
        if not same_name(answer.fields[base.ORIGIN_HOST], self.findings.host):
            if isinstance(outcome, GcsActionAnswer):
                return UnknownOutcome("another host answered")
            return UnknownOutcome(_describe_failure(outcome).rstrip("."))
        if step:
            self.findings.seconds[step.value] = clock.now() - sent_at
        self._forget_tmgi_if_restarted(answer.fields)
        return outcome

    def _forget_tmgi_if_restarted(self, message: Fields) -> None:
        """Give the TMGI up if this message, or the CEA of the latest connection, shows that the BM-SC has restarted."""
        cea = self._probe.peer.fields if self._probe.peer else None
        for known, fields in ((self._seen_in_messages, message), (self._seen_in_ceas, cea)):
            if fields and same_name(fields[base.ORIGIN_HOST], self.findings.host):
                counter = fields.get(avps.RESTART_COUNTER)
                state_id = fields.get(base.ORIGIN_STATE_ID)
                if known.judge(counter, state_id, surely_fresh=True) is RestartVerdict.RESTARTED:
                    self._tmgi = None

    def _accept_notification(self, request: Message) -> bool:
        """Note any restart or expiry that a notification shows, and return whether it is about our TMGI alone."""
        self._forget_tmgi_if_restarted(request.fields)
        notification = GcsNotificationRequest.from_fields(request.fields)
        named = {*notification.expired, *(event.tmgi for event in notification.bearers)}
        is_ours = named == {self._tmgi}
        if self._tmgi in notification.expired:
            self._tmgi = None
        return is_ours

    def _note_lifetime(self, lifetime: int | None, asked_at: float) -> None:
        """Record a lifetime that the BM-SC has stated. It counts from the moment of asking, to be on the safe side."""
        if lifetime:
            self.findings.lifetime = min(lifetime, self.findings.lifetime or lifetime)
            self._expires_at = asked_at + lifetime

    def _report_response(self, step: LifecycleStep, response: BearerResponse, detail_on_success: str) -> None:
        if response.succeeded:
            self._report_success(step, detail_on_success)
        else:
            self._report_failure(step, _describe_refusal(response))

    def _report_success(self, step: LifecycleStep, detail: str) -> None:
        milliseconds = self.findings.seconds.get(step, 0) * 1000
        self._report(ProbeStep(step.value, True, f"{milliseconds:.0f} ms: {detail}"))

    def _report_failure(self, step: LifecycleStep, detail: str) -> None:
        self._report(ProbeStep(step.value, False, detail))

    def _report_left_behind(self, tmgi: Tmgi, why: str) -> None:
        detail = f"{why} TMGI {tmgi} may stay until it expires, or until the carrier releases it."
        self._report_failure(LifecycleStep.RELEASE, detail)

    def _abort(self, step: LifecycleStep, detail: str) -> NoReturn:
        """Report the step as failed, and skip to the release."""
        self._report_failure(step, detail)
        raise _CheckAbortedError


def _allocation_result(answer: GcsActionAnswer) -> int:
    return (answer.allocation and answer.allocation.result) or 0


def _describe_lifetime(lifetime: int | None) -> str:
    return f"for {lifetime} s" if lifetime else "with no lifetime stated"


def _describe_refusal(response: BearerResponse) -> str:
    return explain(response.result or 0, BEARER_PROBLEMS).message


def _describe_verdict(response: BearerResponse) -> str:
    return "accepted" if response.succeeded else f"refused ({explain(response.result or 0, BEARER_PROBLEMS).reason})"


def _describe_failure(outcome: RefusedOutcome | UnknownOutcome) -> str:
    if isinstance(outcome, RefusedOutcome):
        return outcome.problem.message
    return f"The outcome is unknown: {outcome.reason}."
