"""This module prints what the handset of `listen` receives, and keeps that handset tuned.

It is apart from `cli/listen.py` because it imports the lab's core network, which `run` and `send` must not load.
"""

import asyncio
import contextlib
import ipaddress
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from mbms_operator.cli.listen_handover import PayloadHandover
from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError, ReceivedDatagram, ReceptionGap
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import run_together
from mbms_operator.support.text import printable

_COUNT_INTERVAL = 1.0
"""The counts are printed after this many seconds, if they have changed."""
_RECONNECT_DELAY = 1.0
"""After losing the lab, the handset tries again after this many seconds."""
_STATE_MESSAGES = {
    ReceptionState.ON_AIR: "{tmgi} is on air in area {area}",
    ReceptionState.SUSPENDED: "{tmgi} is suspended in area {area}",
    ReceptionState.ABSENT: "{tmgi} is not broadcast in area {area}",
    ReceptionState.NO_COVERAGE: "No MCE covers this place in area {area}",
}
_GONE_MESSAGE = "{tmgi} is gone from area {area}"

Tuner = Callable[[Callable[[Tmgi | None], None]], Coroutine[Any, Any, None]]
"""A tuner runs for ever, and calls its argument with each TMGI to receive. None means that there is none."""


def parse_group(text: str) -> Address:
    """Parse ADDRESS:PORT, and spell the address as the handset does, so that the two compare equal."""
    host, port = Address.parse(text)
    return Address(str(ipaddress.ip_address(host)), port)


def print_with_time(text: str) -> None:
    print(datetime.now(UTC).time().isoformat(timespec="milliseconds"), printable(text), flush=True)


class ReceptionReporter:
    """Print each change of a handset's reception and each gap.

    With a `handover`, the payloads go to that. Without one, the reporter prints the running counts.
    """

    def __init__(self, handset: Handset, area: int, handover: PayloadHandover | None) -> None:
        self._handset = handset
        self._area = area
        self._handover = handover
        self._tmgi: Tmgi | None = None
        self._retuned = asyncio.Event()
        self._has_reached_lab = False
        self._state: ReceptionState | None = None
        """This is the state that was printed last for the present TMGI."""

    @property
    def has_delivered(self) -> bool:
        """Return whether a packet was received, and also handed over if that was asked for."""
        return bool(self._handover.handed_over if self._handover else self._handset.packets)

    async def run(self, tuner: Tuner, seconds: float | None) -> None:
        """Listen for so many seconds, or until this is cancelled, and then print the totals."""
        tasks = [tuner(self._tune), self._stay_tuned()]
        if not self._handover:
            tasks.append(self._keep_printing_counts())
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await run_together(*tasks)
        finally:
            if self._handover:
                self._handover.close()
            if self._has_reached_lab:
                print_with_time(f"In all: {self._counts()}")

    def _tune(self, tmgi: Tmgi | None) -> None:
        if tmgi != self._tmgi:
            self._tmgi = tmgi
            self._retuned.set()

    async def _stay_tuned(self) -> None:
        while True:
            self._retuned.clear()
            self._state = None
            listening = [self._keep_listening(self._tmgi)] if self._tmgi else []
            await run_together(self._wait_until_retuned(), *listening)

    async def _wait_until_retuned(self) -> None:
        await self._retuned.wait()

    async def _keep_listening(self, tmgi: Tmgi) -> None:
        """Handle the handset's events. If the lab has answered before, wait for it, because it may be restarting."""
        is_outage_reported = False
        while True:
            try:
                async with contextlib.aclosing(self._handset.listen(tmgi)) as events:
                    async for event in events:
                        is_outage_reported = False
                        self._has_reached_lab = True
                        self._on_event(tmgi, event)
            except LabUnreachableError as error:
                if not self._has_reached_lab:
                    raise
                if not is_outage_reported:
                    self._on_event(tmgi, ReceptionState.ABSENT)
                    print_with_time(f"Waiting, as {error}")
                is_outage_reported = True
            await asyncio.sleep(_RECONNECT_DELAY)

    def _on_event(self, tmgi: Tmgi, event: ReceptionState | ReceptionGap | ReceivedDatagram) -> None:
        match event:
            case ReceivedDatagram() if self._handover:
                self._handover.send(event)
            case ReceptionGap(seconds, missed):
                detail = "the session began anew" if missed is None else f"{missed} packets missed"
                print_with_time(f"A gap of {1000 * seconds:.0f} ms: {detail}")
            case ReceptionState() if event is not self._state:
                had_session = self._state in (ReceptionState.ON_AIR, ReceptionState.SUSPENDED)
                message = _GONE_MESSAGE if had_session and event is ReceptionState.ABSENT else _STATE_MESSAGES[event]
                print_with_time(message.format(tmgi=tmgi, area=self._area))
                self._state = event

    async def _keep_printing_counts(self) -> None:
        printed_packets = 0
        while True:
            await asyncio.sleep(_COUNT_INTERVAL)
            if self._handset.packets != printed_packets:
                printed_packets = self._handset.packets
                print_with_time(self._counts())

    def _counts(self) -> str:
        handset = self._handset
        counts = [f"{handset.packets} packets, {handset.octets} octets, {handset.gaps} gaps, {handset.missed} missed"]
        if handset.new_sessions:
            counts.append(f"and an unknown number in the {handset.new_sessions} gaps between sessions")
        if handset.other_packets:
            counts.append(f"{handset.other_packets} not UDP")
        if handover := self._handover:
            counts.append(f"{handover.handed_over} handed over to {handover.target}")
            if handover.failed:
                counts.append(f"{handover.failed} refused")
        return ", ".join(counts)
