"""The MCEs that the settings ask for, and which of them covers what."""

import itertools
from collections.abc import Iterable

from mbms_operator.core_network.node_context import NodeContext, loopback
from mbms_operator.core_network.radio.admission import MceSession
from mbms_operator.core_network.radio.air_interface import AirInterface, HandsetLocation, ReceptionState
from mbms_operator.core_network.radio.mce import Mce
from mbms_operator.core_network.radio.mce_m3 import MceM3Endpoint
from mbms_operator.core_network.wire.m3ap_ies import GlobalMceId
from mbms_operator.lab.settings import MceSettings
from mbms_operator.mb2.values import MAX_SERVICE_AREAS, Area, Cell, Tmgi
from mbms_operator.support.address import Address

_FIRST_AREAS = (101, 102, 103)
"""M3 Setup must name some. These are the examples'."""


class RadioNetwork:
    def __init__(self, site: NodeContext, mme: Address) -> None:
        self.air = AirInterface(self._reception)
        self.links: dict[str, MceM3Endpoint] = {}
        self._site = site
        self._mme = mme
        self._named = dict.fromkeys(_FIRST_AREAS)
        """Every service area that a bearer has named, for the MCE that takes them all on."""
        self.configure()

    def close(self) -> None:
        for name in list(self.links):
            self._remove(name)

    def configure(self) -> None:
        settings = self._site.settings
        default = MceSettings.model_construct(name="mce-1", service_areas=list(self._named))
        wanted = {it.name: it for it in settings.mces or [default]}
        for name in self.links.keys() - wanted.keys():
            self._remove(name)
        for name, it in wanted.items():
            link = self.links.get(name) or self._add(name)
            if list(link.mce.areas) != it.service_areas:
                link.areas_changed()
            cells = {Cell(cell.plmn, cell.eci): cell.service_area for cell in it.cells}
            capacity = settings.area_capacity if it.area_capacity is None else it.area_capacity
            link.mce.configure(it.service_areas, cells, capacity)
        self.air.review()

    def service_areas_of(self, area: Area) -> tuple[int, ...]:
        if area.service_areas:
            return area.service_areas
        found = dict.fromkeys(map(self._area_of, area.cells))
        codes = tuple(it for it in found if it is not None)
        return codes if len(codes) == len(found) <= MAX_SERVICE_AREAS else ()

    def take_on(self, areas: Iterable[int]) -> None:
        if new := dict.fromkeys(it for it in areas if it not in self._named):
            self._named |= new
            for link in () if self._site.settings.mces else self.links.values():
                link.mce.areas |= new
                link.areas_changed()

    async def announced(self) -> None:
        for link in list(self.links.values()):
            await link.announced()

    def is_served(self, area: int) -> bool:
        return any(area in link.mce.areas for link in self.links.values())

    def base_stations(self) -> list[Address]:
        return [link.mce.station.address for link in self.links.values()]

    def _area_of(self, cell: Cell) -> int | None:
        """Without a map, each base station is a service area: an ECI is its id and one more octet."""
        if not self._site.settings.mces:
            return cell.eci >> 8 & 0xFFFF
        return next((link.mce.cells[cell] for link in self.links.values() if cell in link.mce.cells), None)

    def _reception(self, tmgi: Tmgi, spot: HandsetLocation) -> tuple[ReceptionState, MceSession | None]:
        if mce := next((link.mce for link in self.links.values() if link.mce.serves(spot)), None):
            return mce.reception(tmgi, spot)
        return ReceptionState.NO_COVERAGE if self._site.settings.mces else ReceptionState.ABSENT, None

    def _add(self, name: str) -> MceM3Endpoint:
        taken = {link.identity.id for link in self.links.values()}
        number = next(it for it in itertools.count(1) if it not in taken)
        mce, identity = Mce(name, loopback(10 + number), self.air), GlobalMceId(self._site.settings.plmn, number)
        link = self.links[name] = MceM3Endpoint(self._site, mce, identity, self._mme)
        return link

    def _remove(self, name: str) -> None:
        link = self.links.pop(name)
        link.close()
        link.mce.station.close()
