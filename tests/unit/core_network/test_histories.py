"""This test makes random requests, with restarts and new settings in the middle of them.

In the end, every node must hold exactly the flows that the BM-SC has granted on MB2.
"""

import asyncio
import os
import random

import pytest

from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.messages import BearerRequest, GcsActionRequest
from mbms_operator.mb2.values import ALL_FEATURES, Area, Arp, Qos, StartStopIndication
from mbms_operator.support import clock
from tests.tools import until

SEEDS = int(os.environ.get("MBMS_CORE_NETWORK_SEEDS", "12"))
LAYOUTS = (None, [{"name": "mce-1", "serviceAreas": [1, 2]}, {"name": "other", "serviceAreas": [2, 3, 4]}])


def ask(core, request):
    """Have the BM-SC carry out a request directly, so that no turn of the event loop passes."""
    client = core.client("history.example", "example", clock.now())
    client.features = ALL_FEATURES
    GarProcessor(core, client, clock.now(), clock.wall()).carry_out(
        GcsActionRequest(bearers=(request,)), allocates=False
    )


def configure(rig, **changes):
    core = rig.lab.core
    core.settings = LabSettings.model_validate(core.settings.model_dump(by_alias=True) | changes)
    rig.network.settings_changed()


def take_random_step(rig, rng):
    core = rig.lab.core
    network = rig.network
    qos = Qos(65, 1000, 1000, Arp(rng.randint(1, 15), rng.random() < 0.5))
    area = Area(tuple(rng.sample(range(1, 5), 2)))
    flow = rng.choice(core.flows() or [None])
    mce = rng.choice(list(network.radio.endpoints.values()))

    def change_flow(indication, *values):
        if flow:
            ask(core, BearerRequest(indication, flow.lease.tmgi, flow.id, *values))

    def terminate_flow():
        if flow:
            network.gateway.terminate(flow.lease.tmgi, flow.id)

    weights = {
        lambda: ask(core, BearerRequest(StartStopIndication.START, qos=qos, area=area)): 12,
        lambda: change_flow(StartStopIndication.UPDATE, qos, area): 10,
        lambda: change_flow(StartStopIndication.STOP): 6,
        terminate_flow: 2,
        lambda: network.gateway.restart(0.01): 1,
        lambda: network.mme.restart(0.01, network.gateway.sm.address): 1,
        lambda: mce.restart(0.01): 1,
        mce.reset: 2,
        lambda: rig.lab.server.restart(keep_connections=True): 0.5,
        lambda: configure(rig, areaCapacity=rng.choice([None, 2000, 4000])): 1,
        lambda: configure(rig, mces=rng.choice(LAYOUTS)): 1,
    }
    (step,) = rng.choices(list(weights), list(weights.values()))
    step()


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_every_hop_comes_to_hold_what_the_bmsc_does(start_rig, seed):
    rng = random.Random(seed)
    rig = await start_rig(
        gatewayInterface=rng.choice(["SGmb", "Gmb"]),
        delayedResponse=rng.random() < 0.3,
        reuseIdentifiers=rng.random() < 0.5,
    )
    for _ in range(120):
        take_random_step(rig, rng)
        for _ in range(rng.choice([0, 1, 3, 10, 30, 300])):
            await asyncio.sleep(0)
    configure(rig, areaCapacity=None, mces=LAYOUTS[1])

    def differences():
        """Return what each node holds and what it should hold, for the nodes where the two differ."""
        state = rig.state
        flows = [
            (flow.lease.tmgi, list(flow.area.service_areas), flow.qos.arp.priority) for flow in rig.lab.core.flows()
        ]
        hops = {name: (state[name]["sessions"], flows) for name in ("bmsc", "gateway", "mme")}
        for mce in state["mces"]:
            hops[mce["name"]] = mce["sessions"], [flow for flow in flows if set(flow[1]) & set(mce["serviceAreas"])]
        found = {}
        for name, (sessions, wanted) in hops.items():
            held = sorted((session["tmgi"], session["serviceAreas"], session["priority"]) for session in sessions)
            if held != sorted(wanted):
                found[name] = (held, sorted(wanted))
        return found

    await until(lambda: not differences() and rig.network.is_up, differences)
