"""The operator process: the controller, its watches, and the health and metrics endpoints."""

import asyncio
import gc
import logging

from mbms_operator.api.common import LabelSelector
from mbms_operator.api.kinds import LINEUP
from mbms_operator.kube.client import connect
from mbms_operator.kube.controller import Controller
from mbms_operator.kube.crd_monitor import CrdMonitor
from mbms_operator.kube.metrics import Metrics
from mbms_operator.kube.tenure import Options
from mbms_operator.kube.watch import Watcher
from mbms_operator.mb2.route import Network
from mbms_operator.support.address import Address
from mbms_operator.support.http import monitoring, serve
from mbms_operator.support.tasks import until_stopped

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
            crds = CrdMonitor(api, controller.crds_changed, watcher.expect_lineups)
            if not await until_stopped(crds.wait_until_installed(), stop):
                return
            controller.start()
            watcher.start(has_lineups=LINEUP in crds.served)
            watching = True
            try:
                await until_stopped(crds.keep_checking(), stop)
                log.info("Handing over")
            finally:
                await controller.stop()
                watcher.stop()
