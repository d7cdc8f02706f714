"""What `listen` does with what its handset hears."""

import asyncio
import contextlib
import ipaddress
from datetime import UTC, datetime

from mbms_operator.core_network.radio.air_interface import ReceptionState
from mbms_operator.core_network.radio.handset import Handset, LabUnreachableError, ReceivedDatagram, ReceptionGap
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import run_together

_COUNT_EVERY = _REDIAL = 1.0
_NEWS = {
    ReceptionState.ON_AIR: "{tmgi} is on air in area {area}",
    ReceptionState.SUSPENDED: "{tmgi} is suspended in area {area}",
    ReceptionState.ABSENT: "{tmgi} is not broadcast in area {area}",
    ReceptionState.NO_COVERAGE: "No MCE covers this place in area {area}",
}


def stream_of(text: str) -> Address:
    host, port = Address.parse(text)
    return Address(str(ipaddress.ip_address(host)), port)


class ReceptionReporter:
    def __init__(self, handset: Handset, tmgi: Tmgi, area: int, target: Address | None, group: Address | None) -> None:
        self._handset = handset
        self._tmgi = tmgi
        self._area = area
        self._target = target
        self._group = group
        self._outlet: asyncio.DatagramTransport | None = None
        self._reception: ReceptionState | None = None

    async def run(self, seconds: float | None) -> None:
        if self._target:
            try:
                self._outlet, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    asyncio.DatagramProtocol, remote_addr=(self._target.host or "127.0.0.1", self._target.port)
                )
            except (OSError, UnicodeError) as error:
                raise OSError(f"--to: cannot send to {self._target}: {error}") from None
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await run_together(self._keep_listening(), *([] if self._outlet else [self._keep_counting()]))
        finally:
            if self._outlet:
                self._outlet.close()
            if self._reception:
                _say(f"In all: {self._counts()}")

    async def _keep_listening(self) -> None:
        """A lab that was there once is waited for, as it may be restarting."""
        said = False
        while True:
            try:
                async for event in self._handset.listen(self._tmgi):
                    said = False
                    self._take(event)
            except LabUnreachableError as error:
                if not self._reception:
                    raise
                if not said:
                    self._take(ReceptionState.ABSENT)
                    _say(f"Waiting, as {error}")
                said = True
            await asyncio.sleep(_REDIAL)

    def _take(self, event: ReceptionState | ReceptionGap | ReceivedDatagram) -> None:
        match event:
            case ReceivedDatagram(group, payload) if self._outlet and self._group in (None, group):
                self._outlet.sendto(payload)
            case ReceptionGap(seconds, missed):
                how = "the session began anew" if missed is None else f"{missed} packets missed"
                _say(f"A gap of {1000 * seconds:.0f} ms: {how}")
            case ReceptionState() if event is not self._reception:
                is_gone = event is ReceptionState.ABSENT and self._reception in (
                    ReceptionState.ON_AIR,
                    ReceptionState.SUSPENDED,
                )
                news = "{tmgi} is gone from area {area}" if is_gone else _NEWS[event]
                _say(news.format(tmgi=self._tmgi, area=self._area))
                self._reception = event

    async def _keep_counting(self) -> None:
        counted = 0
        while True:
            await asyncio.sleep(_COUNT_EVERY)
            if self._handset.packets != counted:
                counted = self._handset.packets
                _say(self._counts())

    def _counts(self) -> str:
        handset = self._handset
        return f"{handset.packets} packets, {handset.octets} octets, {handset.gaps} gaps, {handset.missed} missed"


def _say(text: str) -> None:
    print(f"{datetime.now(UTC):%H:%M:%S.%f}"[:-3], text, flush=True)
