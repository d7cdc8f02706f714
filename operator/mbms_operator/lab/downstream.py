"""This module defines what the lab BM-SC needs from a core network behind it.

`core_network` implements the interface and imports the lab, so the lab cannot import it in turn. Without a core
network, the BM-SC decides about radio capacity itself, with `RadioCapacity`.
"""

from collections.abc import Iterable
from typing import Protocol

from aiohttp import web

from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.values import Area


class DownstreamNetwork(Protocol):
    """A downstream network carries the BM-SC's flows to the radio network."""

    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        """Return the service areas in which to broadcast, or an empty tuple if they are not known.

        For an area that names only cells, these are the service areas that contain them (TS 23.468 5.1.2.3.2).
        """

    def carry(self, flow: LabFlow) -> None:
        """Start the session of a flow that has become active, or update it after the flow has changed."""

    def drop(self, flow: LabFlow) -> None:
        """Stop the session of a flow that has ended. The flow may never have been active."""

    def forward(self, flow: LabFlow, packet: bytes) -> None:
        """Pass on an IP packet that arrived at the flow's MB2-U port."""

    def bmsc_restarted(self) -> None:
        """Handle a restart of the BM-SC, which is about to drop all its flows."""

    def settings_changed(self) -> None:
        """Apply the lab's settings, which the control API has just replaced."""

    def routes(self) -> Iterable[web.RouteDef]:
        """Return the routes that the network adds to the control API."""
