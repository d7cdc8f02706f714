"""The lab's HTTP control API: read its state, change its settings, and cause events."""

from aiohttp import web
from pydantic import ValidationError

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.lab.media import UdpMediaPorts
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.lab.state import LabFlow, TmgiLease, air_fields
from mbms_operator.mb2.results import Diagnostic
from mbms_operator.mb2.values import feature_names
from mbms_operator.support import clock
from mbms_operator.support.http import json_error


def state_json(server: LabServer) -> Json:
    core, now = server.core, clock.now()
    return {
        "restartCounter": core.restart_counter,
        "connections": len(server.connections),
        "requests": dict(server.requests),
        "clients": [
            {"host": client.host, "restartCounter": client.restart_counter, "features": feature_names(client.features)}
            for client in core.clients.values()
        ],
        "tmgis": [
            {"tmgi": lease.tmgi, "client": lease.client.host, "expiresIn": round(lease.expires_at - now, 3)}
            for lease in core.leases.values()
        ],
        "flows": [_flow_json(flow, now) for flow in core.flows()],
    }


def _flow_json(flow: LabFlow, now: float) -> Json:
    request = flow.request
    return without_empty(
        {
            "tmgi": flow.lease.tmgi,
            "flowId": flow.id,
            "active": flow.active,
            "age": round(now - flow.started_at, 4),
            **air_fields(flow.area, flow.qos),
            "startTime": request.start_time and clock.rfc3339(request.start_time),
            "secured": flow.secured,
            "fec": request.fec and request.fec.decode(errors="replace"),
            "rohcFlows": request.rohc and len(request.rohc.flows),
            "localTunnelId": request.local and request.local.tunnel_id,
            "port": flow.port,
            "packets": flow.packets,
            "octets": flow.octets,
            "malformed": flow.malformed,
            "lastDestination": flow.last_destination,
        }
    )


class LabControlApi:
    def __init__(self, server: LabServer) -> None:
        self._server = server
        self._core = server.core

    def application(self) -> web.Application:
        application = web.Application()
        application.add_routes(
            [
                web.get("/state", self._state),
                web.get("/settings", self._settings),
                web.patch("/settings", self._change_settings),
                web.post("/restart", self._restart),
                web.post("/restart-media", self._restart_media),
                web.post("/disconnect", self._disconnect),
                web.post("/tmgis/{tmgi}/expire", self._expire),
                web.post(r"/tmgis/{tmgi}/flows/{flow:\d{1,5}}/terminate", self._terminate),
            ]
        )
        application.add_routes(self._core.downstream.routes() if self._core.downstream else ())
        return application

    async def _state(self, _: web.Request) -> web.Response:
        return web.json_response(state_json(self._server))

    async def _settings(self, _: web.Request) -> web.Response:
        return web.json_response(self._core.settings.model_dump(by_alias=True))

    async def _change_settings(self, request: web.Request) -> web.Response:
        current = self._core.settings
        try:
            changed = LabSettings.model_validate(current.model_dump(by_alias=True) | await request.json())
        except ValidationError as error:
            raise json_error(web.HTTPBadRequest, LabSettings.explain(error)) from None
        except (ValueError, TypeError):
            raise json_error(web.HTTPBadRequest, "the body must be a JSON object of settings") from None
        if (changed.host, changed.realm) != (current.host, current.realm):
            raise json_error(
                web.HTTPBadRequest,
                "host and realm are set when the lab starts, or host by POST /restart",
            )
        if changed.gateway_interface != current.gateway_interface:
            raise json_error(web.HTTPBadRequest, "gatewayInterface is set when the lab starts")
        if not self._core.downstream and (idle := changed.needs_core()):
            raise json_error(web.HTTPBadRequest, idle)
        self._core.settings = changed
        if self._core.downstream:
            self._core.downstream.settings_changed()
        return await self._settings(request)

    async def _restart(self, request: web.Request) -> web.Response:
        try:
            host = request.query.get("host") and LabSettings(host=request.query["host"]).host
        except ValidationError as error:
            raise json_error(web.HTTPBadRequest, LabSettings.explain(error)) from None
        connections, state = (self._flag(request, name) for name in ("keepConnections", "keepState"))
        self._server.restart(keep_connections=connections, keep_state=state, host=host)
        return web.json_response({"restartCounter": self._core.restart_counter})

    async def _restart_media(self, _: web.Request) -> web.Response:
        if isinstance(self._core.media, UdpMediaPorts):
            self._core.media.forget_associations()
        return web.json_response({})

    async def _disconnect(self, request: web.Request) -> web.Response:
        cause = request.query.get("cause")
        if cause is not None and cause not in DisconnectCause.__members__:
            raise json_error(web.HTTPBadRequest, f"cause must be one of {', '.join(DisconnectCause.__members__)}")
        self._server.disconnect(None if cause is None else DisconnectCause[cause])
        return web.json_response({})

    async def _expire(self, request: web.Request) -> web.Response:
        lease, silent = self._lease(request), self._flag(request, "silent")
        self._core.expire(lease)
        return self._tell(lease, silent=silent)

    async def _terminate(self, request: web.Request) -> web.Response:
        lease, silent = self._lease(request), self._flag(request, "silent")
        flow, diagnostic = lease.flows.get(int(request.match_info["flow"])), request.query.get("diagnostic")
        if not flow:
            raise json_error(web.HTTPNotFound, f"TMGI {lease.tmgi} has no flow {request.match_info['flow']}")
        if diagnostic not in (None, *(str(known.value) for known in Diagnostic)):
            raise json_error(web.HTTPBadRequest, f"diagnostic must be from 0 to {max(Diagnostic).value}")
        self._core.terminate(flow, int(diagnostic) if diagnostic else None)
        return self._tell(lease, silent=silent)

    def _tell(self, lease: TmgiLease, *, silent: bool) -> web.Response:
        if silent:
            lease.client.expired, lease.client.notices = [], []
        self._server.flush()
        return web.json_response({})

    def _lease(self, request: web.Request) -> TmgiLease:
        tmgi = request.match_info["tmgi"].upper()
        if tmgi not in self._core.leases:
            raise json_error(web.HTTPNotFound, f"TMGI {tmgi} is not allocated")
        return self._core.leases[tmgi]

    @staticmethod
    def _flag(request: web.Request, name: str) -> bool:
        value = request.query.get(name, "false")
        if value not in ("true", "false"):
            raise json_error(web.HTTPBadRequest, f"{name} must be true or false")
        return value == "true"
