"""This module is the lab's HTTP control API, which shows its state, changes its settings and causes events.

`run_lab` serves it, so that a test in any language can steer the BM-SC. Its routes are public, and docs/lab.md lists
them. A core network adds routes of its own.
"""

from aiohttp import web
from pydantic import ValidationError

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.lab.media import UdpMediaPorts
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.lab.state import GcsAsClient, LabFlow, TmgiLease, air_fields
from mbms_operator.mb2.results import Diagnostic
from mbms_operator.mb2.values import feature_names
from mbms_operator.support import clock
from mbms_operator.support.http import json_error


def state_json(server: LabServer) -> Json:
    """Return the body of `GET /state`."""
    model = server.core
    now = clock.now()
    return {
        "restartCounter": model.restart_counter,
        "connections": len(server.connections),
        "requests": dict(server.requests),
        "clients": [
            {"host": client.host, "restartCounter": client.restart_counter, "features": feature_names(client.features)}
            for client in model.clients.values()
        ],
        "tmgis": [
            {"tmgi": lease.tmgi, "client": lease.client.host, "expiresIn": round(lease.expires_at - now, 3)}
            for lease in model.leases.values()
        ],
        "flows": [_flow_json(flow, now) for flow in model.flows()],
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
            "overruns": flow.overruns,
            "lastDestination": flow.last_destination,
        }
    )


class LabControlApi:
    """This class handles the control API's routes. A faulty request changes nothing, and gets `{"error": ...}`."""

    def __init__(self, server: LabServer) -> None:
        self._server = server
        self._model = server.core

    def application(self) -> web.Application:
        """Return the aiohttp application. A core network's routes are included only if it is already attached."""
        application = web.Application()
        application.add_routes(
            [
                web.get("/state", self._get_state),
                web.get("/settings", self._get_settings),
                web.patch("/settings", self._patch_settings),
                web.post("/restart", self._restart),
                web.post("/restart-media", self._restart_media),
                web.post("/disconnect", self._disconnect),
                web.post("/tmgis/{tmgi}/expire", self._expire),
                web.post(r"/tmgis/{tmgi}/flows/{flow:\d{1,5}}/terminate", self._terminate),
            ]
        )
        if self._model.downstream:
            application.add_routes(self._model.downstream.routes())
        return application

    async def _get_state(self, _: web.Request) -> web.Response:
        return web.json_response(state_json(self._server))

    async def _get_settings(self, _: web.Request) -> web.Response:
        return web.json_response(self._model.settings.model_dump(by_alias=True))

    async def _patch_settings(self, request: web.Request) -> web.Response:
        current = self._model.settings
        try:
            changed = LabSettings.model_validate(current.model_dump(by_alias=True) | await request.json())
        except ValidationError as error:
            raise json_error(web.HTTPBadRequest, LabSettings.explain(error)) from None
        except (ValueError, TypeError):
            raise json_error(web.HTTPBadRequest, "the body must be a JSON object of settings") from None
        if refusal := self._why_not_applicable(current, changed):
            raise json_error(web.HTTPBadRequest, refusal)
        self._model.settings = changed
        if self._model.downstream:
            self._model.downstream.settings_changed()
        return await self._get_settings(request)

    def _why_not_applicable(self, current: LabSettings, changed: LabSettings) -> str | None:
        """Return why this running lab cannot take on settings that are valid in themselves, or None if it can."""
        if (changed.host, changed.realm) != (current.host, current.realm):
            return "host and realm are set when the lab starts, or host by POST /restart"
        if changed.gateway_interface != current.gateway_interface:
            return "gatewayInterface is set when the lab starts"
        return None if self._model.downstream else changed.needs_core()

    async def _restart(self, request: web.Request) -> web.Response:
        host = request.query.get("host")
        if host:
            try:
                host = LabSettings(host=host).host  # The name is validated as the setting is.
            except ValidationError as error:
                raise json_error(web.HTTPBadRequest, LabSettings.explain(error)) from None
        keep_connections = _query_flag(request, "keepConnections")
        keep_state = _query_flag(request, "keepState")
        self._server.restart(keep_connections=keep_connections, keep_state=keep_state, host=host)
        return web.json_response({"restartCounter": self._model.restart_counter})

    async def _restart_media(self, _: web.Request) -> web.Response:
        if isinstance(self._model.media, UdpMediaPorts):
            self._model.media.forget_associations()
        return web.json_response({})

    async def _disconnect(self, request: web.Request) -> web.Response:
        cause = request.query.get("cause")
        if cause is not None and cause not in DisconnectCause.__members__:
            raise json_error(web.HTTPBadRequest, f"cause must be one of {', '.join(DisconnectCause.__members__)}")
        self._server.disconnect(None if cause is None else DisconnectCause[cause])
        return web.json_response({})

    async def _expire(self, request: web.Request) -> web.Response:
        lease = self._find_lease(request)
        silent = _query_flag(request, "silent")
        self._model.expire(lease)
        self._flush_notifications(lease.client, silent=silent)
        return web.json_response({})

    async def _terminate(self, request: web.Request) -> web.Response:
        lease = self._find_lease(request)
        silent = _query_flag(request, "silent")
        flow = lease.flows.get(int(request.match_info["flow"]))
        if not flow:
            raise json_error(web.HTTPNotFound, f"TMGI {lease.tmgi} has no flow {request.match_info['flow']}")
        self._model.terminate(flow, _query_diagnostic(request))
        self._flush_notifications(lease.client, silent=silent)
        return web.json_response({})

    def _flush_notifications(self, client: GcsAsClient, *, silent: bool) -> None:
        """Send the queued notifications. With `silent`, this client's are discarded first, as if they were lost."""
        if silent:
            client.expired = []
            client.notices = []
        self._server.flush()

    def _find_lease(self, request: web.Request) -> TmgiLease:
        tmgi = request.match_info["tmgi"].upper()
        if tmgi not in self._model.leases:
            raise json_error(web.HTTPNotFound, f"TMGI {tmgi} is not allocated")
        return self._model.leases[tmgi]


def _query_flag(request: web.Request, name: str) -> bool:
    value = request.query.get(name, "false")
    if value not in ("true", "false"):
        raise json_error(web.HTTPBadRequest, f"{name} must be true or false")
    return value == "true"


def _query_diagnostic(request: web.Request) -> int | None:
    value = request.query.get("diagnostic")
    if value is None:
        return None
    if value not in [str(diagnostic.value) for diagnostic in Diagnostic]:
        raise json_error(web.HTTPBadRequest, f"diagnostic must be from 0 to {max(Diagnostic).value}")
    return int(value)
