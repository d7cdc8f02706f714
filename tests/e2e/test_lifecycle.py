import asyncio
import json
import re

from mbms_operator.api.kinds import BEARER, BMSC, LEASE, POOL
from mbms_operator.diameter import base
from mbms_operator.kube.lease import lease_name
from mbms_operator.mb2 import dictionary as avps
from tests.tools import CLI, ROOT, run_async, tshark_fields, until


async def apply_examples(rig):
    for path in sorted((ROOT / "examples").glob("*.yaml")):
        text = path.read_text().replace("3868", str(rig.lab.address.port))
        await rig.kubectl("apply", "--server-side", "-f", "-", stdin=text)


async def test_from_kubectl_apply_to_the_air_and_back_as_tshark_reads_it(rig):
    lab, capture = await rig.start_lab({"tmgiLifetime": 6}), rig.folder / "trace.pcap"
    operator = rig.start_operator(f"--pcap={capture}")
    await apply_examples(rig)
    await rig.kubectl("wait", "--for=condition=Ready", "mbms", "--all", "--timeout=60s")
    north, south, weather = [await rig.on_air(name) for name in ("fire-north", "fire-south", "weather")]
    assert north.lease is south.lease is not weather.lease
    status = await rig.status("fire-north")
    assert (status["userPlane"], status["radioFrequencies"]) == ({"address": "127.0.0.1", "port": north.port}, [6300])
    row = (await rig.kubectl("get", "mb", "fire-north", "--no-headers")).stdout.split()
    assert row[:7] == ["fire-north", "Active", north.lease.tmgi, str(north.id), "5", "True", "OnAir"]
    assert await rig.holder()

    await rig.kubectl("scale", "tmgipool/dispatch", "--replicas=6")
    pool = await rig.reaches("dispatch", "Allocated", POOL)
    assert [pool["allocated"], pool["inUse"], pool["available"], len(pool["tmgis"])] == [6, 1, 5, 6]
    await rig.edit("fire-south", area={"serviceAreas": [103, 104]}, qos={"arp": {"priority": 2, "mayPreempt": True}})
    assert (await rig.on_air("fire-south"), south.area.service_areas) == (south, (103, 104))
    await rig.more_requests("renew", 1)
    lab.core.terminate(weather)
    lab.server.flush()
    await rig.on_air("weather", unlike=weather)
    await rig.has_event("weather", "BearerTerminated")
    lab.server.restart()
    await rig.on_air("fire-north", unlike=north)
    await rig.settled(3)
    assert (await rig.status("default", BMSC))["restartCounter"] == lab.core.restart_counter
    await rig.has_event("default", "BmscRestarted", BMSC)
    await rig.kubectl("delete", "mbms", "--all", "--timeout=60s")
    assert not lab.core.leases
    await rig.gone(lease_name("default"), LEASE)
    assert await asyncio.to_thread(operator.stop) == 0

    # Its one remark is on the release of all TMGIs, which 5.2.2 defines as an empty group.
    remarks = tshark_fields(capture, "_ws.malformed || _ws.expert || !diameter", "_ws.expert.message")
    assert remarks == [{"_ws.expert.message": ["Data is empty"]}]
    commands = tshark_fields(capture, "diameter.flags.request == 1", "diameter.cmd.code")
    assert {row["diameter.cmd.code"][0] for row in commands} == {"257", "280", "282", "8388662", "8388663"}
    names = ("MBMS-StartStop-Indication", "QoS-Class-Identifier", "Guaranteed-Bitrate-DL", "Max-Requested-Bandwidth-DL")
    names += ("Priority-Level", "Pre-emption-Capability", "Pre-emption-Vulnerability")
    fields = [*(f"diameter.{name}" for name in names), "gtp.mbms_sa_code"]
    starts = tshark_fields(capture, "diameter.MBMS-StartStop-Indication == 0", *fields)
    assert {values for row in starts for values in zip(*(row[field] for field in fields[:-1]), strict=True)} == {
        ("0", "65", "64000", "64000", "5", "1", "0"),
        ("0", "65", "64000", "64000", "2", "0", "0"),
        ("0", "4", "128000", "128000", "12", "1", "0"),
    }
    assert {code for row in starts for code in row["gtp.mbms_sa_code"]} == {"101", "102", "103", "104"}
    update = tshark_fields(capture, "diameter.MBMS-StartStop-Indication == 2", "gtp.mbms_sa_code", "diameter.TMGI")[0]
    assert update == {"gtp.mbms_sa_code": ["103", "104"], "diameter.TMGI": [south.lease.tmgi.lower()]}
    assert tshark_fields(capture, "diameter.MBMS-StartStop-Indication == 1", "frame.number")
    assert tshark_fields(capture, "diameter.MBMS-Bearer-Event", "diameter.MBMS-Bearer-Event") == [
        {"diameter.MBMS-Bearer-Event": ["1"]}
    ]


async def test_every_example_applies_twice_without_a_change_and_becomes_ready(rig):
    await rig.start_lab({"tmgiLifetime": 4, "loadPercent": 20})
    rig.start_operator()

    async def apply_all():
        await apply_examples(rig)
        await rig.kubectl("apply", "--server-side", "-f", ROOT / "examples/features")
        await rig.kubectl("wait", "--for=condition=Ready", "mbms", "--all", "--timeout=60s")

    async def objects():
        found = json.loads((await rig.kubectl("get", "mbms", "-o", "json", "--show-managed-fields")).stdout)["items"]
        return {body["metadata"]["name"]: body for body in found}

    await apply_all()
    await rig.more_requests("renew", 2)
    before = await objects()
    await apply_all()
    await rig.more_requests("renew", 3)
    # Equal versions also show that the API server stores our status exactly as we wrote it.
    assert await objects() == before
    for entry in (entry for body in before.values() for entry in body["metadata"]["managedFields"]):
        assert ("f:spec" in entry["fieldsV1"]) == (entry["manager"] == "kubectl")
    assert before["bodycam"]["status"]["userPlane"]["flows"][0]["rohc"] == "Applied"
    assert before["junction"]["status"]["userPlane"] == {"address": "198.51.100.20", "port": 40000}
    assert before["marathon"]["status"]["phase"] == "Completed"


async def test_a_new_object_never_looks_ready_and_one_without_references_can_go(rig):
    assert (await rig.add_bearer("x", pool="p"))["status"] == {"observedGeneration": -1}
    rig.start_operator()
    await rig.reaches("x", "PoolNotFound")
    await rig.create(POOL, "p", {"size": 1})
    await rig.reaches("x", "BmscNotFound")
    await rig.add_bmsc(port=1)
    await rig.reaches("default", "ConnectionFailed", BMSC)
    await rig.reaches("x", "BmscNotReady")
    for name, kind in (("default", BMSC), ("p", POOL)):
        await rig.delete(name, kind)
        await rig.reaches(name, "InUse", kind)
    await rig.delete("x")
    for name, kind in (("x", BEARER), ("p", POOL), ("default", BMSC)):
        await rig.gone(name, kind)


async def test_a_bearer_that_another_finalizer_keeps_is_off_air_and_gives_its_tmgi_back(rig):
    await rig.start()
    await rig.create(POOL, "p", {"size": 1})
    await rig.add_bearer("x", pool="p")
    lease = (await rig.on_air("x")).lease
    finalizers = [*(await rig.get("x"))["metadata"]["finalizers"], "example.org/other"]
    await rig.client.call("PATCH", rig.path("x"), {"metadata": {"finalizers": finalizers}})
    await rig.delete("x")
    await rig.add_bearer("y", pool="p")
    assert (await rig.on_air("y")).lease is lease
    body = await rig.get("x")
    assert (body["metadata"]["finalizers"], "tmgi" in body["status"], len(lease.flows)) == (
        ["example.org/other"],
        False,
        1,
    )


async def test_a_selector_splits_bmscs_among_deployments(rig):
    await rig.start_lab()
    for name in ("east", "west"):
        await rig.add_bmsc(name, labels={"side": name}, origin={"host": f"{name}.example.org"})
    rig.start_operator("--bmsc-selector=side=east")
    await rig.reaches("east", "Connected", BMSC)
    assert await rig.status("west", BMSC) == {"observedGeneration": -1}
    rig.start_operator("--bmsc-selector=side notin (east)")
    await rig.reaches("west", "Connected", BMSC)
    assert await rig.holder("east") != await rig.holder("west")


async def test_json_logs_keep_a_peers_text_on_one_line(rig):
    lab = await rig.start_lab()
    received = lab.server.request_received

    def rude(connection, request):
        if avps.BEARER_REQUEST in request.fields:
            return connection.answer(request, 5012, {base.ERROR_MESSAGE: "no\n\x1b[31mforged line"})
        return received(connection, request)

    lab.server.request_received = rude
    await rig.add_bmsc()
    operator = rig.start_operator("--log-format=json", "--log-level=debug")
    await rig.add_bearer("x")
    status = await rig.reaches("x", "RequestRejected")
    assert r'"no\n\x1b[31mforged line"' in status["conditions"][0]["message"]
    await until(lambda: operator.said("forged"))
    assert all(json.loads(line)["message"].isprintable() for line in operator.log.read_text().splitlines())


async def test_the_demo_does_every_step_on_an_existing_cluster_too(rig):
    result = await run_async(*CLI, "demo", "--existing-cluster", env={"KUBECONFIG": rig.kubeconfig})
    assert "Every step happened" in result.stdout
    assert re.search(r"silent for [1-9][0-9]* ms", result.stdout)
    assert await rig.client.items(BMSC.collection()) == []
