"""A port is in lineups for one bearer at most, and leaves them before the BM-SC can hand it on."""

import pytest

from mbms_operator.api.kinds import BMSC, LINEUP
from mbms_operator.kube.informer import spec_budget
from mbms_operator.reconcile.bearer.port_owners import UdpPortOwners
from mbms_operator.reconcile.bearer.records import Flow, TmgiGrant
from mbms_operator.reconcile.interfaces import ApiError
from tests.sim import promises
from tests.sim.ports import Ports
from tests.sim.scenario import (
    START,
    elapse,
    health,
    indications,
    list_bearers,
    listed,
    on_each_write,
    restart_operator,
    story,
)


def lineups_at_each_start(world):
    seen = []
    world.core.watchers.append(
        lambda action, _: any(it.indication == START for it in action.bearers) and seen.append(listed(world))
    )
    return seen


@pytest.mark.parametrize("audits", ["on", "off", "refused"])
@story(reusePorts=True)
async def test_a_port_that_is_granted_again_leaves_its_last_holder_first_which_is_restored(world, audits):
    world.edit("default", BMSC, audit={"flows": audits != "off"})
    world.configure_lab(refuseAudits=audits == "refused")
    world.add_lineup("theirs", "b")
    (old,) = await list_bearers(world, "x")
    watcher = Ports(world)
    world.store.slowness = lambda path: 0.5 if "/a/mbmslineups" in path else 0
    world.core.stop(old)  # Its notification is lost.
    world.add_bearer("y", [2], namespace="b")
    await elapse(10)
    assert (listed(world, "theirs", "b")["y"]["port"], watcher.faults) == (old.port, [])
    assert listed(world)["x"]["port"] == world.flow("x").port != old.port
    promises.status_is_true(world)


@story(reusePorts=True)
async def test_a_suspended_bearer_does_not_get_a_reassigned_port_back_from_a_successor(world):
    (old,) = await list_bearers(world, "x")
    world.edit("x", suspend=True)
    world.core.stop(old)
    world.add_bearer("y", [2], namespace="b")
    await elapse(5)
    await restart_operator(world)
    await elapse(60)
    assert (listed(world), health(world, "x")) == ({}, "Reconciling PortReassigned")
    world.edit("x", suspend=False)
    await elapse(5)
    promises.status_is_true(world)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (1, 4, 0, 3, 2)], ids=str)
def test_the_latest_holder_of_a_port_is_remembered_in_whatever_order_the_claims_come(order):
    owners, use = UdpPortOwners(), TmgiGrant("00000100F110", 1)
    flows = [Flow(use, serial, serial, addresses=("192.0.2.1",), port=5000) for serial in range(6)]
    for serial in order:
        owners.take(flows[serial])
    for ended in flows[:4]:
        owners.give_up(ended)
    assert owners.take(flows[5]) == [flows[4]]


@pytest.mark.parametrize("audits", [True, False])
@story()
async def test_a_bmsc_that_gives_all_flows_one_port_is_served(world, audits):
    world.edit("default", BMSC, audit={"flows": audits})
    world.core.media.open = lambda flow: 5000
    await list_bearers(world, "x", "y")
    await elapse(10)
    await promises.steady_state_is_silent(world, 200)
    assert [health(world, name) for name in "xy"] == ["Ready OnAir"] * 2


@story()
async def test_a_tenant_cannot_withdraw_anothers_port_by_naming_it_as_its_local_one(world):
    (flow,) = await list_bearers(world, "x")
    lineups = on_each_write(world, lambda: "x" in listed(world))
    m1 = {"multicastAddresses": ["232.0.0.1"], "sourceAddresses": ["192.0.2.1"], "tunnelId": 1}
    world.add_bearer("y", [2], namespace="b", userPlane={"local": {"address": "127.0.0.1", "port": flow.port, **m1}})
    indications(world)
    await elapse(5)
    assert world.status("y", namespace="b")["userPlane"]["port"] == flow.port
    assert (lineups, indications(world)) == ({True}, [START])


@pytest.mark.parametrize("how", ["made inactive", "replaced", "deleted", "removed by force", "reset"])
@story()
async def test_a_port_leaves_its_lineup_before_the_request_that_frees_it(world, how):
    await list_bearers(world, "x", "y")
    watcher = Ports(world)
    world.store.slowness = lambda path: 0.6 if "lineups" in path else 0
    {
        "made inactive": lambda: world.edit("x", active=False),
        "replaced": lambda: world.edit("x", qos={"qci": 1}),
        "deleted": lambda: world.delete("x"),
        "removed by force": lambda: world.delete("x", force=True),
        "reset": world.reset,
    }[how]()
    await elapse(10)
    assert (watcher.faults, watcher.judged > 1) == ([], True)


@story()
async def test_a_lineup_that_hangs_holds_a_stop_up_only_briefly_and_no_other_request_at_all(world):
    flow, other = await list_bearers(world, "x", "y")
    world.store.slowness = lambda path: 60 if "lineups" in path else 0
    world.edit("x", active=False)
    await elapse(0.2)
    world.edit("y", area={"serviceAreas": [7]})
    await elapse(0.3)
    assert (flow in world.core.flows(), other.area.places) == (True, (7,))
    await elapse(1)
    assert world.core.flows() == [other]


@pytest.mark.parametrize("failures", [1, 3])
@story(reusePorts=True)
async def test_a_lineup_write_that_fails_is_made_again_before_the_first_start(world, failures):
    await list_bearers(world, "x", "y")
    handle, errors = world.store.handle, [ApiError("etcdserver: leader changed", 500)] * failures

    def fail_some(method, path, body):
        if method == "PUT" and LINEUP.plural in path and errors:
            raise errors.pop()
        return handle(method, path, body)

    world.store.handle, at_starts = fail_some, lineups_at_each_start(world)
    world.lab.restart(keep_connections=True)
    await elapse(10)
    assert (errors, at_starts[0]) == ([], {})


@story(reusePorts=True, hold_time=900.0)
async def test_a_restart_during_an_outage_of_the_api_server_does_not_use_up_that_wait(world):
    await list_bearers(world, "x", "y")
    world.store.down = True
    world.lab.restart(keep_connections=True)
    await elapse(30)
    at_starts = lineups_at_each_start(world)
    world.store.down, world.store.slowness = False, lambda path: 0.5 if "lineups" in path else 0
    await elapse(20)
    assert at_starts[0] == {}


@story()
async def test_a_successor_does_not_list_a_port_again_that_its_predecessor_withdrew(world):
    (old,) = await list_bearers(world, "x")
    world.store.refuses = lambda method, path, body: "lineups" not in path and "leases" not in path
    world.terminate(old)
    await elapse(1)
    world.pods[0].kill()
    world.store.refuses = lambda *_: False
    ports = on_each_write(world, lambda: listed(world).get("x", {}).get("port"))
    await restart_operator(world)
    assert ports == {None, world.flow("x").port}


@pytest.mark.parametrize("change", ["large", "invalid"])
@story()
async def test_a_bearer_whose_spec_cannot_be_read_keeps_its_streams(world, change):
    cells = [{"plmn": "001-01", "eci": eci} for eci in range(90)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spec_budget, "LARGE_SPECS_PER_NAMESPACE", 0)
        (flow,) = await list_bearers(world, "x", userPlane={"streams": [{"port": 5006, "group": "233.252.0.2:5006"}]})
        world.edit("x", **{"area": {"cells": cells}} if change == "large" else {"qos": {"qci": 0}})
        streams = on_each_write(world, lambda: listed(world)["x"].get("streams"))
        await elapse(5)
        await restart_operator(world)
        assert (world.flow("x"), world.reason("x") != "OnAir", streams) == (flow, True, {"5006=233.252.0.2:5006"})
