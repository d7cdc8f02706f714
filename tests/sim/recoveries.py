"""How long a recovery takes. It is measured once nothing else is wrong, so that the bound can be tight."""

import asyncio

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.moves import log
from tests.sim.promises import number, number_of

_HEARTBEAT, _LEASE, _SLACK = 5.0, 4.0, 4.0
_STABLE_AFTER = 60.0
_TO_SERVE = 30.0
"""A new leader serves so long after taking the Lease at most."""


async def is_quick(world):
    """Cause one loss, and require the bearers that were on air to be back in time."""
    carrier = world.carriers["default"]
    lab = next(lab for lab in carrier.labs if lab.node.host == world.status("default", BMSC)["host"])
    carrier.configure(reopen=0)
    await asyncio.sleep(12)  # No peer is reopening, and no TMGI is in quarantine.
    losses = [_restart, _release_as_a_namesake, _restart_with_the_leader_cut_off]
    lose = world.rng.choice(losses)
    ready = (it for it in promises.bearers(world, carrier) if promises.reason(it) == "OnAir")
    expected = {number_of(it) for it in ready if _is_owed_the_air(world, it) and not _may_pause(carrier, it)}
    count = len(carrier.flows())
    log.info(lose.__name__)
    began, allowed = clock.now(), lose(world, carrier, lab) + 1.2 * count * lab.core.settings.start_delay + _SLACK

    def missing():
        return expected - {number(flow.qos.guaranteed_bitrate) for flow in carrier.flows().values()}

    while missing() and clock.now() < began + allowed:
        await asyncio.sleep(0.5)
    assert not missing(), f"{allowed:.1f} s after {lose.__name__} at {began:.1f}, {missing()} are off air"
    await asyncio.sleep(_HEARTBEAT + _SLACK)
    while any(pod.api.cut_off for pod in world.living_pods()):
        await asyncio.sleep(1)


def _is_owed_the_air(world, body):
    """One whose pool has gone or shrunk under it may get no new TMGI."""
    spec = body["spec"]
    pool = world.store.get(POOL, spec.get("poolRef", {}).get("name"), body["metadata"]["namespace"])
    has_tmgi = "poolRef" not in spec or (pool and pool["status"]["inUse"] <= pool["spec"]["size"])
    is_contested = pool and any(promises.reason(it) == "PoolExhausted" for it in promises.bearers(world))
    return has_tmgi and not is_contested and spec.get("restorePolicy") != "Never"


def _may_pause(carrier, body):
    """A bearer that the network keeps ending soon after its start comes back ever more slowly."""
    flow = carrier.flows()[promises.shown_flow(body)]
    interruption = body["status"].get("lastInterruption", {})
    was_ended = interruption.get("reason") not in (None, "BmscRestarted", "Reset", "TmgiReplaced")
    return was_ended and interruption["count"] > 1 and clock.now() < flow.started_at + _STABLE_AFTER


def _restart(world, carrier, lab):
    """Each of these returns how long the loss may take to be noticed."""
    carrier.middle.restart_bmsc(lab)
    return _HEARTBEAT


def _release_as_a_namesake(world, carrier, lab):
    for client in lab.core.clients.values():
        lab.core.drop_all(client)
    return _HEARTBEAT


def _restart_with_the_leader_cut_off(world, carrier, lab):
    for pod in [pod for pod in world.living_pods() if pod.leads]:
        pod.cut_off(_LEASE + _TO_SERVE + 10)
    world.start_pod()
    return _restart(world, carrier, lab) + _LEASE + _TO_SERVE
