"""This module prints what the handset of `listen` receives, or passes the payloads on to a UDP port.

It is apart from `cli/listen.py` because it imports the lab's core network, which `run` and `send` must not load.
"""

import asyncio
import contextlib
import ipaddress
from datetime import UTC, datetime

from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError, ReceivedDatagram, ReceptionGap
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import run_together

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


def parse_group(text: str) -> Address:
    """Parse ADDRESS:PORT, and spell the address as the handset does, so that the two compare equal."""
    host, port = Address.parse(text)
    return Address(str(ipaddress.ip_address(host)), port)


class ReceptionReporter:
    """Tune a handset to one TMGI, and print each change of reception and each gap.

    With a `target`, the payloads go to that UDP address: those of `group`, or all if `group` is None. Without a
    `target`, the reporter prints the running counts instead.
    """

    def __init__(self, handset: Handset, tmgi: Tmgi, area: int, target: Address | None, group: Address | None) -> None:
        self._handset = handset
        self._tmgi = tmgi
        self._area = area
        self._target = target
        self._group = group
        self._transport: asyncio.DatagramTransport | None = None
        self._state: ReceptionState | None = None
        """This is the state that was printed last. It is None until the lab has answered."""

    async def run(self, seconds: float | None) -> None:
        """Listen for so many seconds, or until this is cancelled, and then print the totals."""
        if self._target:
            self._transport = await _open_transport(self._target)
        tasks = [self._keep_listening()]
        if not self._transport:
            tasks.append(self._keep_printing_counts())
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await run_together(*tasks)
        finally:
            if self._transport:
                self._transport.close()
            if self._state:
                _print_with_time(f"In all: {self._counts()}")

    async def _keep_listening(self) -> None:
        """Handle the handset's events. If the lab has answered before, wait for it, because it may be restarting."""
        is_outage_reported = False
        while True:
            try:
                async for event in self._handset.listen(self._tmgi):
                    is_outage_reported = False
                    self._on_event(event)
            except LabUnreachableError as error:
                if not self._state:
                    raise
                if not is_outage_reported:
                    self._on_event(ReceptionState.ABSENT)
                    _print_with_time(f"Waiting, as {error}")
                is_outage_reported = True
            await asyncio.sleep(_RECONNECT_DELAY)

    def _on_event(self, event: ReceptionState | ReceptionGap | ReceivedDatagram) -> None:
        match event:
            case ReceivedDatagram(group, payload) if self._transport and self._group in (None, group):
                self._transport.sendto(payload)
            case ReceptionGap(seconds, missed):
                detail = "the session began anew" if missed is None else f"{missed} packets missed"
                _print_with_time(f"A gap of {1000 * seconds:.0f} ms: {detail}")
            case ReceptionState() if event is not self._state:
                had_session = self._state in (ReceptionState.ON_AIR, ReceptionState.SUSPENDED)
                message = _GONE_MESSAGE if had_session and event is ReceptionState.ABSENT else _STATE_MESSAGES[event]
                _print_with_time(message.format(tmgi=self._tmgi, area=self._area))
                self._state = event

    async def _keep_printing_counts(self) -> None:
        printed_packets = 0
        while True:
            await asyncio.sleep(_COUNT_INTERVAL)
            if self._handset.packets != printed_packets:
                printed_packets = self._handset.packets
                _print_with_time(self._counts())

    def _counts(self) -> str:
        handset = self._handset
        return f"{handset.packets} packets, {handset.octets} octets, {handset.gaps} gaps, {handset.missed} missed"


async def _open_transport(target: Address) -> asyncio.DatagramTransport:
    try:
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(target.host or "127.0.0.1", target.port)
        )
    except (OSError, UnicodeError) as error:
        raise OSError(f"--to: cannot send to {target}: {error}") from None
    return transport


def _print_with_time(text: str) -> None:
    print(datetime.now(UTC).time().isoformat(timespec="milliseconds"), text, flush=True)
