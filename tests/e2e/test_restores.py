"""A cluster whose CA is rotated, or that is restored from a backup."""

import asyncio
import shutil

import pytest

from mbms_operator.api.common import RESET_ANNOTATION
from mbms_operator.api.kinds import BMSC, CONFIG_MAP, ENDPOINT_SLICE, SERVICE
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from tests.tools import until


async def while_stopped(rig, work):
    def run():
        rig.plane.kill_api_server()
        rig.plane.stop_etcd()
        work(rig.plane.folder)
        rig.plane.start_etcd()
        rig.plane.start_api_server()

    await asyncio.to_thread(run)
    await install_crds(rig.client)


def back_up(folder):
    shutil.copytree(folder / "etcd", folder / "backup")


def restore(folder):
    shutil.rmtree(folder / "etcd")
    (folder / "backup").rename(folder / "etcd")


@pytest.mark.own_plane
async def test_a_rotated_ca_is_taken_up(lone_rig):
    rig = lone_rig
    await rig.start()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    await while_stopped(rig, lambda folder: save(CertificateAuthority("next").issue("localhost", "127.0.0.1"), folder))
    await rig.add_bearer("y")
    await rig.settled(2)
    assert await rig.on_air("x") is flow


@pytest.mark.own_plane
async def test_healthz_fails_once_the_server_is_gone_and_the_kubeconfig_names_another(lone_rig):
    rig, plane = lone_rig, lone_rig.plane
    operator = await rig.start()
    await until(operator.is_ready)
    plane.write_kubeconfig(plane.kubeconfig, {"token": plane.token}, f"https://127.0.0.1:{free_ports(1)[0]}")
    plane.kill_api_server()

    async def unhealthy():
        return await operator.get("/healthz") == (503, "the API server has moved\n")

    await until(unhealthy)
    assert operator.said("it now names another server")


@pytest.mark.own_plane
@pytest.mark.parametrize("operator_runs", [True, False])
async def test_after_a_restore_of_etcd_a_reset_makes_status_true_again(lone_rig, operator_runs):
    rig = lone_rig
    operator = await rig.start({"pathFailure": 600.0})
    await rig.add_bearer("moved")
    await rig.add_bearer("deleted")
    await rig.settled(2)
    await while_stopped(rig, back_up)
    await rig.edit("moved", area={"serviceAreas": [2]})
    await rig.delete("deleted")
    for number in range(30):
        await rig.add_bearer(f"added{number}")
    await rig.settled(31)
    if not operator_runs:
        await asyncio.to_thread(operator.stop)
    await while_stopped(rig, restore)
    if not operator_runs:
        rig.start_operator()
        assert "Asked for a reset" in (await rig.cli("reset", "--yes")).stdout
    await rig.has_event("default", "Reset", BMSC)
    await rig.add_bearer("new")
    await rig.settled(3)
    assert ((await rig.on_air("moved")).area.places, len(rig.lab.core.leases)) == ((1,), 3)
    bmsc = await rig.get("default", BMSC)
    assert bmsc["status"]["lastHandledReset"] == bmsc["metadata"]["annotations"][RESET_ANNOTATION]


async def test_the_reset_command_asks_first(rig):
    await rig.start()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    for answer in ("", "\n", "n\n"):
        result = await rig.cli("reset", "default", stdin=answer, check=False)
        assert (result.returncode, "off air" in result.stderr, "nothing was reset" in result.stderr) == (1, True, True)
    assert "annotations" not in (await rig.get("default", BMSC))["metadata"]
    assert "not found" in (await rig.cli("reset", "other", stdin="y\n", check=False)).stderr
    await rig.cli("reset", "bmsc/default", stdin="y\n")
    await rig.on_air("x", unlike=flow)
    await rig.settled(1)


@pytest.mark.parametrize("is_marked", [True, False])
async def test_what_a_restore_left_without_an_owner_is_taken_back(rig, is_marked):
    operator = await rig.start({"advertisedAddresses": ["192.0.2.10"]})
    await rig.add_bearer("x", userPlane={"service": {"name": "talk"}})
    await rig.reaches("x", "Published", type="ServiceReady")
    await asyncio.to_thread(operator.stop)
    objects = (("talk", CONFIG_MAP), ("talk", SERVICE), ("talk-mb2u-ipv4", ENDPOINT_SLICE))
    for name, kind in objects:
        patch = {"ownerReferences": None} | ({} if is_marked else {"annotations": None})
        await rig.client.call("PATCH", rig.path(name, kind), {"metadata": patch})
    await rig.wipe()
    await rig.add_bmsc()
    await rig.add_bearer(
        "first", qos={"arp": {"priority": 1}}, userPlane={"service": {"name": "talk"}} if is_marked else {}
    )
    uid = (await rig.add_bearer("x", userPlane={"service": {"name": "talk"}}))["metadata"]["uid"]
    rig.start_operator()
    await rig.settled(2)
    status = await rig.reaches("x", "Published", type="ServiceReady")
    found = [await rig.get(*it) for it in objects]
    assert [it["metadata"]["ownerReferences"][0]["uid"] for it in found] == [uid] * 3
    assert (found[0]["data"]["tmgi"], found[2]["ports"][0]["port"]) == (status["tmgi"], status["userPlane"]["port"])
