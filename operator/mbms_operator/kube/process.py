"""The operator process: the controller, its watches, and the health and metrics endpoints."""

import asyncio
import gc
import logging
from collections.abc import Sequence

from mbms_operator.api.common import API_VERSION, LabelSelector
from mbms_operator.api.kinds import CUSTOM_KINDS, LINEUP, Kind
from mbms_operator.kube.client import Api, connect
from mbms_operator.kube.controller import Controller
from mbms_operator.kube.metrics import Metrics
from mbms_operator.kube.tenure import Options
from mbms_operator.kube.watch import Watcher
from mbms_operator.mb2.route import Network
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support.address import Address
from mbms_operator.support.http import monitoring, serve
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)


async def run_operator(
    options: Options, listen: Address, selector: LabelSelector | None, network: Network, stop: asyncio.Event
) -> None:
    # Fewer collections, which pass over no module. They reach old objects soon, as kopf leaves each event in a cycle.
    gc.freeze()
    gc.set_threshold(20_000, 0, 1)
    async with connect() as api:
        metrics = Metrics(lambda: controller.tenures, lambda: not unready())
        controller: Controller = Controller(api, options, network, metrics, selector)
        watcher = Watcher(controller.watched, controller.gap, controller.cache, api.login, services=options.services)
        watching = False

        def unhealthy() -> list[str]:
            moved = ["the API server has moved"] if api.login.has_moved else []
            return controller.unhealthy() + moved + ["the watches failed"] * (watching and not watcher.is_healthy)

        def unready() -> list[str]:
            return controller.unready() or watcher.unwatched()

        async with serve(monitoring(unhealthy, unready, metrics.exposition), listen) as address:
            log.info("Serving /healthz, /readyz and /metrics on %s", address)
            if not (served := await _await_crds(api, [it for it in CUSTOM_KINDS if it is not LINEUP], stop, 1.0)):
                return
            controller.start()
            watcher.start(has_lineups=LINEUP.plural in served)
            watching = True
            try:
                if LINEUP.plural not in served and await _await_crds(api, [LINEUP], stop, 5.0):
                    watcher.expect_lineups()
                await stop.wait()
                log.info("Handing over")
            finally:
                await controller.stop()
                watcher.stop()


async def _await_crds(api: Api, kinds: Sequence[Kind], stop: asyncio.Event, pause: float) -> set[str]:
    """All that are served, or none if stopped."""
    said = ""
    while True:
        try:
            served = await _served_resources(api)
            if not (missing := [kind.plural for kind in kinds if kind.plural not in served]):
                return served
            why = f"{', '.join(missing)} are not installed (kubectl apply --server-side -f crds/)"
        except ApiError as error:
            why = str(error)
        if why != said:
            log.warning("Waiting for the CRDs: %s", said := why)
        if await wait_for_event(stop, pause):
            return set()


async def _served_resources(api: Api) -> set[str]:
    try:
        return {it["name"] for it in (await api.call("GET", f"/apis/{API_VERSION}")).get("resources", ())}
    except ApiError as error:
        if error.status != 404:
            raise
        return set()
