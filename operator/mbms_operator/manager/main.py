"""Run the operator's process: the manager, its watches, and the health and metrics endpoints.

The command `mbms-operator run` calls `run_operator`.
"""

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

_GC_THRESHOLDS = (20_000, 0, 1)
"""The garbage collector runs less often than by default, but reaches the older generations soon, because kopf leaves
each event in a reference cycle."""


async def run_operator(
    options: ManagerOptions, listen: Address, selector: LabelSelector | None, dialer: PeerDialer, stop: asyncio.Event
) -> None:
    """Serve the Bmscs that match `selector` until `stop` is set, and then hand them over. Raises AuthenticationError.

    The endpoints at `listen` answer from the start, also while the operator waits for its CRDs.
    """
    gc.freeze()  # No collection need pass over the modules that are loaded by now.
    gc.set_threshold(*_GC_THRESHOLDS)
    async with connect() as api:
        metrics = OperatorMetrics(
            lambda: manager.supervisors, lambda: not unready(), lambda: manager.unassigned_bearers()
        )
        manager: Manager = Manager(api, options, dialer, metrics, selector)
        watcher = KopfWatcher(manager, manager.cache, api.login, services=options.services)
        watcher_has_started = False

        def unhealthy() -> list[str]:
            faults = manager.unhealthy()
            if api.login.has_moved:
                faults.append("the API server has moved")
            if watcher_has_started and not watcher.is_healthy:
                faults.append("the watches failed")
            return faults

        def unready() -> list[str]:
            return manager.unready() or watcher.unwatched()

        async with serve(monitoring(unhealthy, unready, metrics.exposition), listen) as address:
            log.info("Serving /healthz, /readyz and /metrics on %s", address)
            crds = CrdMonitor(api, on_change=manager.crds_changed, on_lineups_served=watcher.expect_lineups)
            if not await until_stopped(crds.wait_until_installed(), stop):
                return
            manager.start()
            watcher.start(has_lineups=LINEUP in crds.served)
            watcher_has_started = True
            try:
                await until_stopped(crds.keep_checking(), stop)
                log.info("Handing over")
            finally:
                await manager.stop()
                watcher.stop()
