import asyncio
import signal

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, NAMESPACE, POOL, ObjectKey
from mbms_operator.kube.client.rest import find
from mbms_operator.mb2 import dictionary as avps
from tests.e2e.proxies import Wire
from tests.tools import until


def disruptive(lab):
    return [lab.server.requests[kind] for kind in ("start", "stop", "release")]


async def a_mix_of_bearers(rig, numbers):
    for number in numbers:
        sharing = [{}, {"pool": "p"}, {"pool": "p", "tmgiGroup": f"g{number // 15}"}][number % 3]
        await rig.add_bearer(f"b{number}", [number], **sharing)


async def test_five_kills_during_200_creations_leave_no_orphan_and_a_restart_at_rest_touches_nothing(rig):
    lab = await rig.start_lab({"reuseIdentifiers": True})
    wire = await rig.stack.enter_async_context(Wire(lab.address).running())
    await rig.add_bmsc(port=wire.address.port)
    await rig.create(POOL, "p", {"size": 90})

    def kill_as_a_start_leaves(frame, message):
        if any(request[avps.INDICATION] == 0 for request in message.fields.get(avps.BEARER_REQUEST, ())):
            operator.kill()
        return frame

    wire.to_bmsc = kill_as_a_start_leaves
    for first in range(0, 200, 40):
        operator = rig.start_operator("--lease-duration=2s")
        await a_mix_of_bearers(rig, range(first, first + 40))
        await until(lambda: not operator.is_running)  # noqa: B023
    await until(lab.core.flows)  # The last START may still be on its way.
    wire.to_bmsc = lambda frame, _: frame
    operator = rig.start_operator()
    await rig.settled(200)

    def versions():
        return asyncio.gather(*(rig.client.items(kind.collection(rig.namespace)) for kind in (BEARER, POOL)))

    before, audits = (disruptive(lab), lab.core.flows(), await versions()), lab.server.requests["update"]
    operator.kill()
    rig.start_operator()
    await until(lambda: lab.server.requests["update"] >= audits + 200)
    await rig.settled(200)
    assert (disruptive(lab), lab.core.flows(), await versions()) == before


async def two_replicas(rig, *flags):
    lab = await rig.start_lab({"tmgiLifetime": 30})
    wire = await rig.stack.enter_async_context(Wire(lab.address).running())
    await rig.add_bmsc(port=wire.address.port)
    leader = rig.start_operator(*flags)
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    await rig.settled(1)
    standby = rig.start_operator(*flags)
    await until(standby.is_ready)
    assert not standby.said("Leading")
    return wire, leader, standby, flow


async def test_a_standby_takes_over_from_a_killed_leader_whose_connection_lingers(rig):
    wire, leader, _, flow = await two_replicas(rig)
    wire.linger, refusals = True, []

    def one_connection_at_a_time(frame, message):
        if message.header.code == 257 and len(refusals) < 2:
            refusals.append(message)
            raise ConnectionError
        return frame

    wire.to_bmsc = one_connection_at_a_time
    leader.kill()
    await rig.edit("x", area={"serviceAreas": [2]})
    assert (await rig.on_air("x"), flow.area.service_areas, len(refusals)) == (flow, (2,), 2)
    assert len(rig.lab.server.connections) > 1


async def test_sigterm_hands_over_without_waiting_for_the_lease(rig):
    _, leader, _, flow = await two_replicas(rig, "--lease-duration=10m")
    before = disruptive(rig.lab)
    assert await asyncio.to_thread(leader.stop) == 0
    await rig.edit("x", area={"serviceAreas": [2]})
    assert (await rig.on_air("x"), disruptive(rig.lab)) == (flow, before)


async def test_a_leader_that_wakes_after_its_lease_changes_nothing(rig):
    _, leader, standby, flow = await two_replicas(rig)
    leader.process.send_signal(signal.SIGSTOP)
    await rig.add_bearer("y")
    await rig.on_air("y")
    before, holder = disruptive(rig.lab), await rig.holder()
    leader.process.send_signal(signal.SIGCONT)
    await until(lambda: leader.said("Standing by") and len(rig.lab.server.connections) == 1)
    await rig.more_requests("heartbeat", 2)
    await rig.settled(2)
    assert (disruptive(rig.lab), await rig.holder(), await rig.on_air("x")) == (before, holder, flow)
    assert [(await replica.get("/healthz"))[0] for replica in (leader, standby)] == [200, 200]


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
async def test_objects_restored_from_a_backup_put_no_duplicate_on_air(rig, lacks):
    operator = await rig.start({"withoutFeatures": lacks})
    await rig.create(POOL, "p", {"size": 4})
    await a_mix_of_bearers(rig, range(6))
    await rig.settled(6)
    operator.kill()
    kinds = (BMSC, POOL, BEARER)
    backup = {kind: await rig.client.items(kind.collection()) for kind in kinds}
    await rig.wipe()
    for kind in kinds:
        for body in backup[kind]:
            await rig.create(kind, body["metadata"]["name"], body["spec"], finalizers=body["metadata"]["finalizers"])
    rig.start_operator()
    await rig.settled(6)
    assert len(rig.lab.core.leases) == 6


@pytest.mark.own_plane
async def test_a_namespace_goes_with_its_pool_and_bearers(rig, plane):
    plane.start_controllers()
    await rig.start_lab()
    await rig.add_bmsc()
    rig.start_operator("--namespace=kube-system")
    await rig.create(POOL, "p", {"size": 4})
    await a_mix_of_bearers(rig, range(6))
    await rig.edit("b0", userPlane={"service": {}})
    await rig.settled(6)
    await rig.client.call("DELETE", path := NAMESPACE.path(ObjectKey("", rig.namespace)))

    async def is_gone():
        return not await find(rig.client, path)

    await until(is_gone, patience=120)
    assert not rig.lab.core.leases
