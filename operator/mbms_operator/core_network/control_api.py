"""This module serves the routes under /core of the lab's control API.

The routes show each node's sessions, restart nodes, and stream the air interface to handsets. The lab adds them to its
own HTTP server through `CoreNetwork.routes`. They are public, and docs/lab-core.md describes them.
"""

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

_MIN_DOWNTIME_SECONDS = 0.1
_MAX_DOWNTIME_SECONDS = 86400
_MAX_SERVICE_AREA_CODE = 65535
_MAX_HANDSET_MESSAGE_OCTETS = 1024
"""A handset only listens, so the limit on what it may send is low."""
_WEBSOCKET_CLOSE_SECONDS = 0.1


class CoreNetworkControlApi:
    """Handle the HTTP requests that inspect or disturb the nodes behind the BM-SC."""

    def __init__(
        self,
        bmsc: BmscSgmbEndpoint,
        gateway: MbmsGateway,
        mme: Mme,
        radio: RadioNetwork,
        sgmb_address: Address,
        m3_address: Address,
    ) -> None:
        self._bmsc = bmsc
        self._gateway = gateway
        self._mme = mme
        self._radio = radio
        self.sgmb_address = sgmb_address
        self.m3_address = m3_address

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/core", self._get_state),
            web.post("/core/gateway/restart", self._restart_gateway),
            web.post(r"/core/gateway/tmgis/{tmgi}/flows/{flow:\d{1,5}}/terminate", self._terminate_session),
            web.post("/core/mme/restart", self._restart_mme),
            web.post("/core/mces/{name}/restart", self._restart_mce),
            web.post("/core/mces/{name}/reset", self._reset_mce),
            web.get("/core/air/{tmgi}", self._stream_air),
        ]

    def state_json(self) -> Json:
        """Return the body of `GET /core`, which has every node's addresses and sessions."""
        mme_addresses = {
            "sm": str(self._mme.sm.address),
            "m3": str(self.m3_address),
            "m3Transport": m3_association.transport_name(),
        }
        return {
            "bmsc": self._bmsc.to_json(),
            "gateway": {"address": str(self.sgmb_address)} | self._gateway.to_json(),
            "mme": mme_addresses | self._mme.to_json(),
            "mces": [
                {"up": endpoint.is_set_up} | endpoint.mce.to_json() for endpoint in self._radio.endpoints.values()
            ],
        }

    async def _get_state(self, _: web.Request) -> web.Response:
        return web.json_response(self.state_json())

    async def _restart_gateway(self, request: web.Request) -> web.Response:
        self._gateway.restart(_read_downtime(request))
        return web.json_response({})

    async def _terminate_session(self, request: web.Request) -> web.Response:
        tmgi = _read_tmgi(request)
        flow_id = int(request.match_info["flow"])
        was_terminated = self._gateway.terminate(tmgi, flow_id)
        if not was_terminated:
            raise json_error(web.HTTPNotFound, f"the gateway has no session for TMGI {tmgi} and flow {flow_id}")
        return web.json_response({})

    async def _restart_mme(self, request: web.Request) -> web.Response:
        self._mme.restart(_read_downtime(request), self._gateway.sm.address)
        return web.json_response({})

    async def _restart_mce(self, request: web.Request) -> web.Response:
        self._find_mce(request).restart(_read_downtime(request))
        return web.json_response({})

    async def _reset_mce(self, request: web.Request) -> web.Response:
        self._find_mce(request).reset()
        return web.json_response({})

    async def _stream_air(self, request: web.Request) -> web.WebSocketResponse:
        """Stream one TMGI to a handset. A text message is a new `ReceptionState`, and a binary one is an `AirFrame`."""
        cell = _read_number(request, "cell", MAX_ECI) if "cell" in request.query else None
        tmgi = _read_tmgi(request)
        location = HandsetLocation(_read_number(request, "area", _MAX_SERVICE_AREA_CODE), cell)
        websocket = web.WebSocketResponse(
            compress=False, max_msg_size=_MAX_HANDSET_MESSAGE_OCTETS, timeout=_WEBSOCKET_CLOSE_SECONDS
        )
        await websocket.prepare(request)
        with self._radio.air.tune(tmgi, location) as queue:
            sending = asyncio.create_task(_send_queued(queue, websocket))
            try:
                # Reading answers the handset's pings, and ends when the handset leaves.
                async for _ in websocket:
                    pass
            finally:
                sending.cancel()
        return websocket

    def _find_mce(self, request: web.Request) -> MceM3Endpoint:
        endpoint = self._radio.endpoints.get(request.match_info["name"])
        if not endpoint:
            raise json_error(web.HTTPNotFound, f"there is no such MCE, only {', '.join(self._radio.endpoints)}")
        return endpoint


async def _send_queued(queue: ReceiveQueue, websocket: web.WebSocketResponse) -> None:
    with contextlib.suppress(ConnectionError):
        while True:
            item = await queue.get()
            if isinstance(item, AirFrame):
                await websocket.send_bytes(item.encode())
            else:
                await websocket.send_str(item)


def _read_tmgi(request: web.Request) -> Tmgi:
    tmgi = tmgi_in(request.match_info["tmgi"])
    if not tmgi:
        raise json_error(web.HTTPBadRequest, "a TMGI has 12 hex digits")
    return tmgi


def _read_number(request: web.Request, name: str, maximum: int) -> int:
    text = request.query.get(name, "")
    if not re.fullmatch("[0-9]{1,10}", text) or int(text) > maximum:
        raise json_error(web.HTTPBadRequest, f"{name} must be a number from 0 to {maximum}")
    return int(text)


def _read_downtime(request: web.Request) -> float:
    text = request.query.get("downFor", "0")
    if not re.fullmatch("[0-9]{1,5}([.][0-9]+)?", text) or float(text) > _MAX_DOWNTIME_SECONDS:
        raise json_error(web.HTTPBadRequest, f"downFor must be seconds from 0 to {_MAX_DOWNTIME_SECONDS}")
    return max(float(text), _MIN_DOWNTIME_SECONDS)
