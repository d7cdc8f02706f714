"""Media from senders that never pause, which keeps their connection-tracking entries alive."""

import json

from prometheus_client.parser import text_string_to_metric_families

from tests.pods.cluster import SYSTEM, documented

BEARERS = "kubectl apply -f examples/pool.yaml -f examples/bearers.yaml -f examples/features/service.yaml"
HEADERS = 28


async def test_the_sidecar_loses_nothing_at_its_start(installed):
    await installed.sh(f"kubectl apply -f examples/workloads/sidecar.yaml\n{BEARERS}")
    flow = await installed.flow("fire-north", until_packets=150)
    # The datagrams are numbered, so with an early one missing as many would have more octets.
    assert flow["octets"] == sum(HEADERS + len(f"speech {number + 1}") for number in range(flow["packets"]))
    assert (flow["lastDestination"], flow["malformed"]) == ("233.252.0.1:5004", 0)
    text = (
        await installed.sh(f"kubectl get --raw /api/v1/namespaces/{installed.namespace}/pods/talk:8080/proxy/metrics")
    ).stdout
    metrics = {it.name: sum(sample.value for sample in it.samples) for it in text_string_to_metric_families(text)}
    assert (metrics["mbms_send_dropped"], metrics["mbms_send_packets"] >= 150) == (0, True)


async def test_the_sidecar_and_the_service_follow_a_restart_and_a_new_pod_of_the_lab(installed):
    await installed.sh(f"{BEARERS}\nkubectl apply -f examples/workloads")
    flows = {name: await installed.flow(name, until_packets=20) for name in ("fire-north", "alerts")}
    await installed.lab("POST", "/restart")
    flows = {name: await installed.flow(name, until_packets=20, unlike=flow) for name, flow in flows.items()}
    await installed.sh(f"kubectl delete pod -n {SYSTEM} -l app.kubernetes.io/component=lab")
    flows = {name: await installed.flow(name, until_packets=20, unlike=flow) for name, flow in flows.items()}
    assert [flow["lastDestination"] for flow in flows.values()] == ["233.252.0.1:5004", "233.252.0.2:5006"]
    statuses = [
        it
        for pod in await installed.pods()
        for key, its in pod["status"].items()
        if "ontainerStatuses" in key
        for it in its
    ]
    assert [status["restartCount"] for status in statuses] == [0, 0, 0]


async def test_the_lab_takes_diameter_and_media_on_each_address_of_its_pod(installed):
    await installed.sh(BEARERS)
    flow, (lab,) = await installed.flow("weather"), await installed.pods(SYSTEM, "lab")
    addresses = [it["ip"] for it in lab["status"]["podIPs"]]
    media = json.loads((await installed.sh("kubectl get bearer weather -o jsonpath='{.status.userPlane}'")).stdout)
    assert media.get("addresses", [media["address"]]) == addresses
    program = f"""
import socket
from mbms_operator.mb2.packets import Wrapper
from mbms_operator.support.address import Address
packet = Wrapper(Address("192.0.2.1", 1), Address("233.252.0.1", 1)).wrap(b"")
for address in {addresses}:
    with socket.create_connection((address, 3868), 10) as diameter:
        socket.socket(diameter.family, socket.SOCK_DGRAM).sendto(packet, (address, {flow["port"]}))
"""
    await installed.sh(f"kubectl exec -i -n {SYSTEM} {(await installed.leader())[0]} -- python -", stdin=program)
    assert (await installed.flow("weather", until_packets=len(addresses)))["packets"] == len(addresses)


async def test_the_dispatcher_makes_its_bearers_speaks_on_them_and_announces_anew_after_a_restart(installed):
    await installed.sh("kubectl apply -k examples/dispatcher")
    flows = {name: await installed.flow(name, until_packets=20) for name in ("talk-rescue", "talk-police")}
    await installed.lab("POST", "/restart")
    flows = {name: await installed.flow(name, until_packets=20, unlike=flow) for name, flow in flows.items()}
    assert [flow["lastDestination"] for flow in flows.values()] == ["233.252.0.11:5004", "233.252.0.12:5004"]
    said = (await installed.sh("kubectl logs dispatcher -c application")).stdout
    tmgi = (await installed.shown())["talk-rescue"][0]
    assert (f"announce talk-rescue: TMGI {tmgi}, QCI 65, areas 0065" in said, said.count("announce talk-rescue")) == (
        True,
        2,
    )


async def test_a_handset_hears_the_sidecar_through_the_charts_core_as_documented(bare):
    await bare.sh(documented("lab-core.md", "On a cluster"))
    assert [it["onAir"] for it in (await bare.lab(path="/core"))["mces"][0]["sessions"] if it["packets"]] == [
        [101, 102]
    ]
    await bare.remove_everything()
