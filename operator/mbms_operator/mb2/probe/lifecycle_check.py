"""Taking one TMGI and one bearer through every procedure, to learn a BM-SC's habits.

An operator may hold TMGIs there under the same identity. So only our own TMGI is ever named, and only while it is
surely ours: once it has expired, been released or been lost to a restart, the next grant may have its value.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field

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


@dataclass
class LifecycleFindings:
    host: str
    seconds: dict[str, float] = field(default_factory=dict)
    """How long each step's answer took."""
    lifetime: int | None = None
    refuses_audits: bool = False


class _CheckAbortedError(Exception):
    """Nothing is left to do but the release."""


class LifecycleCheck:
    def __init__(
        self, probe: PeerProbe, params: BearerParams, report: Callable[[ProbeStep], None], stop: asyncio.Event
    ) -> None:
        """`probe` has passed its steps, and is still connected."""
        assert probe.greeting
        self.findings = LifecycleFindings(probe.greeting[base.ORIGIN_HOST])
        self._probe = probe
        self._params = params
        self._report = report
        self._stop = stop
        self._remote, self._as_peer = KnownBmsc(), KnownBmsc()
        self._tmgi: Tmgi | None = None
        self._notice_a_restart(probe.greeting)
        self._lapses_at = math.inf
        probe.takes = self._takes

    async def run(self) -> None:
        """Once `stop` is set, the request in flight is awaited, and the TMGI released."""
        try:
            tmgi = await self._allocate()
            await self._renew(tmgi)
            await self._use(tmgi)
        except _CheckAbortedError:
            pass
        finally:
            await self._release()

    async def _allocate(self) -> Tmgi:
        asked_at, reply = clock.now(), await self._ask("allocate", GcsActionRequest(allocate=1))
        if not reply.allocation or not reply.allocation.tmgis:
            raise self._failure("allocate", explain(_allocation_result(reply), ALLOCATION_PROBLEMS).message)
        self._tmgi = tmgi = reply.allocation.tmgis[0]
        self._passed("allocate", f"TMGI {tmgi}, {self._note_lifetime(reply.allocation.lifetime, asked_at)}")
        return tmgi

    async def _renew(self, tmgi: Tmgi) -> None:
        asked_at, reply = clock.now(), await self._ask("renew", GcsActionRequest(renew=(tmgi,)))
        if not reply.allocation or tmgi not in reply.allocation.tmgis:
            if _allocation_result(reply) & AllocationResult.UNKNOWN_TMGI:
                self._tmgi = None
            raise self._failure("renew", explain(_allocation_result(reply), ALLOCATION_PROBLEMS).message)
        self._lapses_at = math.inf
        self._passed("renew", self._note_lifetime(reply.allocation.lifetime, asked_at))

    async def _use(self, tmgi: Tmgi) -> None:
        params, start = self._params, self._params.start(tmgi, clock.wall())
        asked_at, first = clock.now(), await self._request("start", start)
        if not first.succeeded or (flow := first.flow_id) is None:
            raise self._failure("start", _why(first))
        ports = " or ".join(str(Address(address, first.port or 0)) for address in first.addresses) or "no address"
        is_shorter = first.lifetime and clock.now() + first.lifetime + 1 < self._lapses_at
        cut = f", and the TMGI now lives {self._note_lifetime(first.lifetime, asked_at)}" if is_shorter else ""
        self._passed("start", f"flow {flow}, with media to {ports}{cut}")

        audit = await self._request("audit", params.update(tmgi, flow, params))
        self.findings.refuses_audits = not audit.succeeded
        self._passed("audit", f"an UPDATE that changes nothing is {_verdict(audit)}")

        arp = params.qos.arp._replace(priority=params.qos.arp.priority + (-1 if params.qos.arp.priority == 15 else 1))
        changed = await self._request(
            "modify", params._replace(qos=params.qos._replace(arp=arp)).update(tmgi, flow, None)
        )
        self._judged("modify", changed, f"the area is restated, and the ARP priority is now {arp.priority}")

        second = await self._request("overlap", start)
        self._passed("overlap", f"a second START in the same area is {_verdict(second)}")
        for each in dict.fromkeys([flow, *([second.flow_id] if second.succeeded else ())]):
            stopped = await self._request("stop", BearerRequest(StartStopIndication.STOP, tmgi, each))
            self._judged("stop", stopped, f"flow {each} is off air")

    async def _release(self) -> None:
        if self._tmgi and not self._probe.is_connected:
            await self._reconnect(self._tmgi)
        if not (tmgi := self._tmgi):
            return
        if clock.now() >= self._lapses_at:
            self._failure("release", f"TMGI {tmgi} is past its lifetime, and ends by itself.")
            return
        outcome = await self._exchange("release", GcsActionRequest(release=(tmgi,)))
        result = dict(outcome.released)[tmgi] if isinstance(outcome, GcsActionAnswer) else None
        if not isinstance(outcome, GcsActionAnswer):
            self._left_behind(tmgi, _cause(outcome))
        elif result and not result & (DeallocationResult.SUCCESS | DeallocationResult.UNKNOWN_TMGI):
            self._left_behind(tmgi, explain(result, DEALLOCATION_PROBLEMS).message)
        else:
            self._passed("release", f"TMGI {tmgi} is given back, and nothing is left")

    async def _reconnect(self, tmgi: Tmgi) -> None:
        """Until the BM-SC answers, which also tells whether it has restarted."""
        give_up = clock.now() + self._probe.settings.timers.path_failure
        while clock.now() < min(give_up, self._lapses_at):
            had_counter = self._remote.restart_counter is not None
            if await self._probe.reconnect() and not isinstance(
                await self._exchange("", GcsActionRequest()), UnknownOutcome
            ):
                if not had_counter and self._remote.restart_counter is not None:  # 5.6.2: its first message has one.
                    self._tmgi = None
                return
            await asyncio.sleep(self._probe.settings.timers.reconnect)
        self._tmgi = None
        self._left_behind(tmgi, "The BM-SC cannot be reached.")

    async def _request(self, name: str, request: BearerRequest) -> BearerResponse:
        (response,) = (await self._ask(name, GcsActionRequest(bearers=(request,)))).bearers
        if response.has(BearerResult.UNKNOWN_TMGI) and not response.succeeded:
            self._tmgi = None
            raise self._failure(name, _why(response))
        return response

    async def _ask(self, name: str, action: GcsActionRequest) -> GcsActionAnswer:
        if self._stop.is_set():
            raise _CheckAbortedError
        if not action.allocate and (not self._tmgi or clock.now() >= self._lapses_at):
            raise self._failure(name, "The TMGI has expired, or the BM-SC has restarted.")
        outcome = await self._exchange(name, action)
        if isinstance(outcome, GcsActionAnswer):
            return outcome
        if isinstance(outcome, RefusedOutcome) and name in ("audit", "overlap"):
            return GcsActionAnswer(bearers=(BearerResponse(BearerResult.INVALID_COMBINATION),))
        may_leak = action.allocate and isinstance(outcome, UnknownOutcome)
        raise self._failure(
            name, _cause(outcome) + (" A TMGI that it granted is idle, and expires." if may_leak else "")
        )

    async def _exchange(self, name: str, action: GcsActionRequest) -> Outcome:
        began = clock.now()
        answer = await self._probe.ask(action, self.findings.host)
        if isinstance(answer, NoAnswer):
            return UnknownOutcome(answer.reason)
        outcome = read_outcome(action, result_of(answer) or 0, answer.fields)
        if not same_name(answer.fields[base.ORIGIN_HOST], self.findings.host):
            return UnknownOutcome(
                "another host answered" if isinstance(outcome, GcsActionAnswer) else _cause(outcome).rstrip(".")
            )
        if name:
            self.findings.seconds[name] = clock.now() - began
        self._notice_a_restart(answer.fields)
        return outcome

    def _notice_a_restart(self, message: Fields) -> None:
        capabilities = self._probe.peer.fields if self._probe.peer else None
        for remote, fields in ((self._remote, message), (self._as_peer, capabilities)):
            if fields and same_name(fields[base.ORIGIN_HOST], self.findings.host):
                counter, state_id = fields.get(avps.RESTART_COUNTER), fields.get(base.ORIGIN_STATE_ID)
                if remote.judge(counter, state_id, surely_fresh=True) is RestartVerdict.RESTARTED:
                    self._tmgi = None

    def _takes(self, request: Message) -> bool:
        """Only a notification that is about our TMGI alone."""
        self._notice_a_restart(request.fields)
        said = GcsNotificationRequest.from_fields(request.fields)
        is_ours = {*said.expired, *(notice.tmgi for notice in said.bearers)} == {self._tmgi}
        if self._tmgi in said.expired:
            self._tmgi = None
        return is_ours

    def _note_lifetime(self, lifetime: int | None, asked_at: float) -> str:
        if not lifetime:
            return "with no lifetime stated"
        self.findings.lifetime = min(lifetime, self.findings.lifetime or lifetime)
        self._lapses_at = asked_at + lifetime
        return f"for {lifetime} s"

    def _judged(self, name: str, response: BearerResponse, detail: str) -> None:
        if response.succeeded:
            self._passed(name, detail)
        else:
            self._failure(name, _why(response))

    def _passed(self, name: str, detail: str) -> None:
        self._report(ProbeStep(name, True, f"{self.findings.seconds.get(name, 0) * 1000:.0f} ms: {detail}"))

    def _failure(self, name: str, detail: str) -> _CheckAbortedError:
        self._report(ProbeStep(name, False, detail))
        return _CheckAbortedError()

    def _left_behind(self, tmgi: Tmgi, why: str) -> None:
        self._failure("release", f"{why} TMGI {tmgi} may stay until it expires, or until the carrier releases it.")


def _allocation_result(reply: GcsActionAnswer) -> int:
    return (reply.allocation and reply.allocation.result) or 0


def _why(response: BearerResponse) -> str:
    return explain(response.result or 0, BEARER_PROBLEMS).message


def _verdict(response: BearerResponse) -> str:
    return "accepted" if response.succeeded else f"refused ({explain(response.result or 0, BEARER_PROBLEMS).reason})"


def _cause(outcome: RefusedOutcome | UnknownOutcome) -> str:
    return (
        outcome.problem.message if isinstance(outcome, RefusedOutcome) else f"The outcome is unknown: {outcome.reason}."
    )
