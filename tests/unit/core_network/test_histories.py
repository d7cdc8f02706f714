"""Random requests, with restarts and new settings in the middle of them. In the end every hop must agree with MB2."""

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

SEEDS = int(os.environ.get("MBMS_CHAIN_SEEDS", "12"))
LAYOUTS = (None, [{"name": "mce-1", "serviceAreas": [1, 2]}, {"name": "other", "serviceAreas": [2, 3, 4]}])


def ask(core, request):
    client = core.client("history.example", "example", clock.now())
    client.features = ALL_FEATURES
    GarProcessor(core, client, clock.now(), clock.wall()).carry_out(
        GcsActionRequest(bearers=(request,)), allocates=False
    )


def configure(chain, **changes):
    core = chain.lab.core
    core.settings = LabSettings.model_validate(core.settings.model_dump(by_alias=True) | changes)
    chain.network.settings_changed()


def move(chain, rng):
    core, network = chain.lab.core, chain.network
    qos, area = (
        Qos(65, 1000, 1000, Arp(rng.randint(1, 15), rng.random() < 0.5)),
        Area(tuple(rng.sample(range(1, 5), 2))),
    )
    flow, mce = rng.choice(core.flows() or [None]), rng.choice(list(network.radio.links.values()))
    names = flow and (flow.lease.tmgi, flow.id)
    moves = {
        lambda: ask(core, BearerRequest(StartStopIndication.START, qos=qos, area=area)): 12,
        lambda: flow and ask(core, BearerRequest(StartStopIndication.UPDATE, *names, qos, area)): 10,
        lambda: flow and ask(core, BearerRequest(StartStopIndication.STOP, *names)): 6,
        lambda: flow and network.gateway.terminate(*names): 2,
        lambda: network.gateway.restart(0.01): 1,
        lambda: network.mme.restart(0.01, network.gateway.sm.address): 1,
        lambda: mce.restart(0.01): 1,
        mce.reset: 2,
        lambda: chain.lab.server.restart(keep_connections=True): 0.5,
        lambda: configure(chain, areaCapacity=rng.choice([None, 2000, 4000])): 1,
        lambda: configure(chain, mces=rng.choice(LAYOUTS)): 1,
    }
    rng.choices(list(moves), list(moves.values()))[0]()


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_every_hop_comes_to_hold_what_the_bmsc_does(chain_with, seed):
    rng = random.Random(seed)
    chain = await chain_with(
        gatewayInterface=rng.choice(["SGmb", "Gmb"]),
        delayedResponse=rng.random() < 0.3,
        reuseIdentifiers=rng.random() < 0.5,
    )
    for _ in range(120):
        move(chain, rng)
        for _ in range(rng.choice([0, 1, 3, 10, 30, 300])):
            await asyncio.sleep(0)
    configure(chain, areaCapacity=None, mces=LAYOUTS[1])

    def differences():
        state = chain.state
        flows = [(it.lease.tmgi, list(it.area.service_areas), it.qos.arp.priority) for it in chain.lab.core.flows()]
        hops = {name: (state[name]["sessions"], flows) for name in ("bmsc", "gateway", "mme")}
        for mce in state["mces"]:
            hops[mce["name"]] = mce["sessions"], [it for it in flows if set(it[1]) & set(mce["serviceAreas"])]
        return {
            name: (held, sorted(wanted))
            for name, (sessions, wanted) in hops.items()
            if (held := sorted((it["tmgi"], it["serviceAreas"], it["priority"]) for it in sessions)) != sorted(wanted)
        }

    await until(lambda: not differences() and chain.network.is_up, differences)
