"""The operator process: the controller, its watches, and the health and metrics endpoints."""

import asyncio
import gc
import logging

from mbms_operator.api.common import LabelSelector
from mbms_operator.api.kinds import LINEUP
from mbms_operator.kube.client.rest import connect
from mbms_operator.kube.crd_monitor import CrdMonitor
from mbms_operator.kube.informer.kopf_watcher import KopfWatcher
from mbms_operator.manager.manager import Manager
from mbms_operator.manager.metrics import OperatorMetrics
from mbms_operator.manager.supervisor import ManagerOptions
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.support.address import Address
from mbms_operator.support.http import monitoring, serve
from mbms_operator.support.tasks import until_stopped

log = logging.getLogger(__name__)


async def run_operator(
    options: ManagerOptions, listen: Address, selector: LabelSelector | None, network: PeerDialer, stop: asyncio.Event
) -> None:
    # Fewer collections, which pass over no module. They reach old objects soon, as kopf leaves each event in a cycle.
    gc.freeze()
    gc.set_threshold(20_000, 0, 1)
    async with connect() as api:
        metrics = OperatorMetrics(lambda: controller.tenures, lambda: not unready())
        controller: Manager = Manager(api, options, network, metrics, selector)
        watcher = KopfWatcher(
            controller.watched, controller.gap, controller.cache, api.login, services=options.services
        )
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
