"""The chain's part of the lab's control API: each hop's sessions, restarts, and the air for handsets."""

import asyncio
import contextlib
import re

from aiohttp import web

from mbms_operator.api.model import Json
from mbms_operator.core_network import m3_association
from mbms_operator.core_network.bmsc_sgmb import BmscSgmbEndpoint
from mbms_operator.core_network.gateway import MbmsGateway
from mbms_operator.core_network.mme import Mme
from mbms_operator.core_network.radio.air_interface import AirFrame, HandsetLocation, ReceiveQueue
from mbms_operator.core_network.radio.mce_m3 import MceM3Endpoint
from mbms_operator.core_network.radio.network import RadioNetwork
from mbms_operator.mb2.values import MAX_ECI, Tmgi, tmgi_in
from mbms_operator.support.address import Address
from mbms_operator.support.http import json_error

_USUAL_DOWNTIME, _LONGEST_DOWNTIME = 0.1, 86400


class CoreNetworkControlApi:
    def __init__(
        self,
        bmsc: BmscSgmbEndpoint,
        gateway: MbmsGateway,
        mme: Mme,
        radio: RadioNetwork,
        sgmb: Address,
        m3_address: Address,
    ) -> None:
        self._bmsc = bmsc
        self._gateway = gateway
        self._mme = mme
        self._radio = radio
        self.sgmb_address = sgmb
        self.m3_address = m3_address

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/core", self._state),
            web.post("/core/gateway/restart", self._restart_gateway),
            web.post(r"/core/gateway/tmgis/{tmgi}/flows/{flow:\d{1,5}}/terminate", self._terminate),
            web.post("/core/mme/restart", self._restart_mme),
            web.post("/core/mces/{name}/restart", self._restart_mce),
            web.post("/core/mces/{name}/reset", self._reset_mce),
            web.get("/core/air/{tmgi}", self._listen),
        ]

    def state_json(self) -> Json:
        at_mme = {
            "sm": str(self._mme.sm.address),
            "m3": str(self.m3_address),
            "m3Transport": m3_association.transport_name(),
        }
        return {
            "bmsc": self._bmsc.to_json(),
            "gateway": {"address": str(self.sgmb_address)} | self._gateway.to_json(),
            "mme": at_mme | self._mme.to_json(),
            "mces": [{"up": link.is_set_up} | link.mce.to_json() for link in self._radio.links.values()],
        }

    async def _state(self, _: web.Request) -> web.Response:
        return web.json_response(self.state_json())

    async def _restart_gateway(self, request: web.Request) -> web.Response:
        self._gateway.restart(_downtime(request))
        return web.json_response({})

    async def _terminate(self, request: web.Request) -> web.Response:
        tmgi, flow_id = _tmgi(request), int(request.match_info["flow"])
        if not self._gateway.terminate(tmgi, flow_id):
            raise json_error(web.HTTPNotFound, f"the gateway has no session for TMGI {tmgi} and flow {flow_id}")
        return web.json_response({})

    async def _restart_mme(self, request: web.Request) -> web.Response:
        self._mme.restart(_downtime(request), self._gateway.sm.address)
        return web.json_response({})

    async def _restart_mce(self, request: web.Request) -> web.Response:
        self._mce(request).restart(_downtime(request))
        return web.json_response({})

    async def _reset_mce(self, request: web.Request) -> web.Response:
        self._mce(request).reset()
        return web.json_response({})

    async def _listen(self, request: web.Request) -> web.WebSocketResponse:
        """Text messages say how reception has changed, and binary ones are `AirFrame`s."""
        cell = _number(request, "cell", MAX_ECI) if "cell" in request.query else None
        tmgi, spot = _tmgi(request), HandsetLocation(_number(request, "area", 65535), cell)
        response = web.WebSocketResponse(compress=False, max_msg_size=1024, timeout=0.1)
        await response.prepare(request)
        with self._radio.air.tuned(tmgi, spot) as ear:
            sending = asyncio.create_task(_pass_on(ear, response))
            try:
                async for _ in response:
                    pass
            finally:
                sending.cancel()
        return response

    def _mce(self, request: web.Request) -> MceM3Endpoint:
        if not (link := self._radio.links.get(request.match_info["name"])):
            raise json_error(web.HTTPNotFound, f"there is no such MCE, only {', '.join(self._radio.links)}")
        return link


async def _pass_on(ear: ReceiveQueue, response: web.WebSocketResponse) -> None:
    with contextlib.suppress(ConnectionError):
        while True:
            item = await ear.get()
            await (response.send_bytes(item.encode()) if isinstance(item, AirFrame) else response.send_str(item))


def _tmgi(request: web.Request) -> Tmgi:
    if not (tmgi := tmgi_in(request.match_info["tmgi"])):
        raise json_error(web.HTTPBadRequest, "a TMGI has 12 hex digits")
    return tmgi


def _number(request: web.Request, name: str, most: int) -> int:
    if not re.fullmatch("[0-9]{1,10}", text := request.query.get(name, "")) or int(text) > most:
        raise json_error(web.HTTPBadRequest, f"{name} must be a number from 0 to {most}")
    return int(text)


def _downtime(request: web.Request) -> float:
    text = request.query.get("downFor", "0")
    if not re.fullmatch("[0-9]{1,5}([.][0-9]+)?", text) or float(text) > _LONGEST_DOWNTIME:
        raise json_error(web.HTTPBadRequest, f"downFor must be seconds from 0 to {_LONGEST_DOWNTIME}")
    return max(float(text), _USUAL_DOWNTIME)
