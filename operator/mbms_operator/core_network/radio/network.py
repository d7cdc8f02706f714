"""This module runs the MCEs that the lab's settings ask for, and knows which of them covers which place.

`CoreNetwork`, the gateway and the control API ask it about service areas and cells. If the setting `mces` lists none,
there is one default MCE, which takes on every service area that a bearer names. Any manifest then works without a map
of the network.
"""

import itertools
from collections.abc import Iterable

from mbms_operator.core_network.node_context import MCE_BASE_OCTET, NodeContext, loopback_host
from mbms_operator.core_network.radio.admission import MceSession
from mbms_operator.core_network.radio.air_interface import AirInterface, HandsetLocation, ReceptionState
from mbms_operator.core_network.radio.mce import Mce
from mbms_operator.core_network.radio.mce_m3 import MceM3Endpoint
from mbms_operator.core_network.wire.m3ap_ies import GlobalMceId
from mbms_operator.lab.settings import MceSettings
from mbms_operator.mb2.values import MAX_SERVICE_AREAS, Area, Cell, Tmgi
from mbms_operator.support.address import Address

_DEFAULT_MCE_NAME = "mce-1"
_INITIAL_DEFAULT_AREAS = (101, 102, 103)
"""An M3 Setup must name at least one service area, so the default MCE starts with those of the examples."""


class RadioNetwork:
    """Own the MCEs and the air interface that they share."""

    def __init__(self, context: NodeContext, mme: Address) -> None:
        self.air = AirInterface(self._find_reception)
        self.endpoints: dict[str, MceM3Endpoint] = {}
        """The key is the name of the endpoint's MCE."""
        self._context = context
        self._mme = mme
        self._default_areas = dict.fromkeys(_INITIAL_DEFAULT_AREAS)
        """This ordered set has every service area that a bearer has named, even while the settings list MCEs."""
        self.apply_settings()

    def close(self) -> None:
        for name in list(self.endpoints):
            self._remove_mce(name)

    def apply_settings(self) -> None:
        """Add, remove and reconfigure MCEs to match the lab's current settings."""
        default = MceSettings.model_construct(name=_DEFAULT_MCE_NAME, service_areas=list(self._default_areas))
        desired = {mce_settings.name: mce_settings for mce_settings in self._context.settings.mces or [default]}
        for name in self.endpoints.keys() - desired.keys():
            self._remove_mce(name)
        for name, mce_settings in desired.items():
            if name not in self.endpoints:
                self._add_mce(name)
            self._configure_mce(self.endpoints[name], mce_settings)
        self.air.refresh_all()

    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        """Return a bearer's service areas, or, if it names only cells, the service areas that contain them.

        The result is empty if a cell is unknown, or if the cells lie in more service areas than a session can name.
        """
        if area.service_areas:
            return area.service_areas
        found = dict.fromkeys(map(self._area_of, area.cells))
        if None in found or len(found) > MAX_SERVICE_AREAS:
            return ()
        return tuple(code for code in found if code is not None)

    def extend_default_mce(self, areas: Iterable[int]) -> None:
        """Make the default MCE serve these service areas too, at once if it runs, and otherwise when it next does."""
        new_areas = dict.fromkeys(area for area in areas if area not in self._default_areas)
        self._default_areas |= new_areas
        if new_areas and not self._context.settings.mces:
            for endpoint in self.endpoints.values():
                endpoint.mce.areas |= new_areas
                endpoint.areas_changed()

    async def wait_until_mme_knows_areas(self) -> None:
        for endpoint in list(self.endpoints.values()):
            await endpoint.wait_until_mme_knows_areas()

    def is_served(self, area: int) -> bool:
        return any(area in endpoint.mce.areas for endpoint in self.endpoints.values())

    def base_stations(self) -> list[Address]:
        return [endpoint.mce.base_station.address for endpoint in self.endpoints.values()]

    def _area_of(self, cell: Cell) -> int | None:
        """Return the service area that contains a cell, or None if no MCE lists the cell."""
        if not self._context.settings.mces:
            # Without a map, each base station counts as a service area. An ECI is its id followed by one more octet.
            base_station_id = cell.eci >> 8
            return base_station_id & 0xFFFF
        for endpoint in self.endpoints.values():
            if cell in endpoint.mce.area_by_cell:
                return endpoint.mce.area_by_cell[cell]
        return None

    def _find_reception(self, tmgi: Tmgi, location: HandsetLocation) -> tuple[ReceptionState, MceSession | None]:
        for endpoint in self.endpoints.values():
            if endpoint.mce.serves(location):
                return endpoint.mce.find_reception(tmgi, location)
        if self._context.settings.mces:
            return ReceptionState.NO_COVERAGE, None
        # The default MCE would take on any area, so every place counts as covered.
        return ReceptionState.ABSENT, None

    def _add_mce(self, name: str) -> None:
        """Start an MCE under the lowest free number, which gives it its identity and its loopback address."""
        taken = {endpoint.identity.id for endpoint in self.endpoints.values()}
        number = next(candidate for candidate in itertools.count(1) if candidate not in taken)
        mce = Mce(name, loopback_host(MCE_BASE_OCTET + number), self.air)
        identity = GlobalMceId(self._context.settings.plmn, number)
        self.endpoints[name] = MceM3Endpoint(self._context, mce, identity, self._mme)

    def _configure_mce(self, endpoint: MceM3Endpoint, mce_settings: MceSettings) -> None:
        if list(endpoint.mce.areas) != mce_settings.service_areas:
            endpoint.areas_changed()
        area_by_cell = {Cell(cell.plmn, cell.eci): cell.service_area for cell in mce_settings.cells}
        capacity = mce_settings.area_capacity
        if capacity is None:
            capacity = self._context.settings.area_capacity
        endpoint.mce.configure(mce_settings.service_areas, area_by_cell, capacity)

    def _remove_mce(self, name: str) -> None:
        endpoint = self.endpoints.pop(name)
        endpoint.close()
        endpoint.mce.base_station.close()
