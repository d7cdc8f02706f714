"""What the lab BM-SC asks of a network behind it. Without one, it plays the radio's part itself."""

from collections.abc import Iterable
from typing import Protocol

from aiohttp import web

from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.values import Area


class DownstreamNetwork(Protocol):
    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        """For cells alone, those that contain them (TS 23.468 5.1.2.3.2). None, if that is not known."""

    def carry(self, flow: LabFlow) -> None:
        """It has become active, or has changed."""

    def drop(self, flow: LabFlow) -> None: ...
    def forward(self, flow: LabFlow, packet: bytes) -> None: ...
    def bmsc_restarted(self) -> None: ...
    def settings_changed(self) -> None: ...
    def routes(self) -> Iterable[web.RouteDef]:
        """Its part of the control API."""
