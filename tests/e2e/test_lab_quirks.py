"""The operator against the lab's less tidy settings, set through its control API as a user would."""

import aiohttp
import pytest

from mbms_operator.api.kinds import BMSC
from tests.tools import until


async def control(rig, method, path, body=None):
    async with aiohttp.request(method, f"http://{rig.lab.control}{path}", json=body) as response:
        assert response.status == 200, await response.text()


@pytest.mark.parametrize("front", ["Relay", "Proxy"])
async def test_an_agent_loses_its_bmsc_and_a_mate_takes_over(rig, front):
    await rig.start({"front": front, "reusePorts": True, "omitFeatureVendor": True}, timers={"pathFailure": "3s"})
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    assert (await rig.status("default", BMSC))["peers"][0]["host"] == "agent.epc.example.net"
    await control(rig, "PATCH", "/settings", {"frontError": 3002})
    await control(rig, "POST", f"/tmgis/{flow.lease.tmgi}/flows/{flow.id}/terminate")
    await rig.reaches("default", "BmscUnreachable", BMSC)
    await control(rig, "PATCH", "/settings", {"frontError": None})
    flow = await rig.on_air("x", unlike=flow)
    await control(rig, "POST", "/restart?host=bmsc2.epc.example.net")
    restored = await rig.on_air("x", unlike=flow)
    await rig.settled(1)
    assert (restored.port, (await rig.status("default", BMSC))["host"]) == (flow.port, "bmsc2.epc.example.net")
    for reason in ("AnswerFlawed", "NotificationRefused", "BmscReplaced"):
        await rig.has_event("default", reason, BMSC)


async def test_a_slow_bmsc_shows_in_status_and_metrics(rig):
    operator = await rig.start({"startDelay": 1.5}, timers={"request": "1s", "quarantine": "20s"})
    await rig.add_bearer("x")
    await rig.on_air("x")
    await rig.reaches("default", "BmscSlow", BMSC, type="Responsive")
    metrics = (await operator.get("/metrics"))[1]
    assert 'mbms_slow_answers_total{bmsc="default"} 0.0' not in metrics
    assert ('mbms_slow_answers_total{bmsc="default"}' in metrics, rig.lab.server.requests["start"]) == (True, 1)


async def test_it_reopens_after_a_broken_connection_and_not_after_a_dpr(rig):
    operator = await rig.start({"reopen": 3.0}, timers={"request": "1s"})
    await rig.add_bearer("x")
    flow, requests = await rig.on_air("x"), rig.lab.server.requests
    await control(rig, "POST", "/disconnect?cause=REBOOTING")
    await until(lambda: operator.said("cause REBOOTING") and requests["update"])
    assert requests["discarded"] == 0
    await control(rig, "POST", "/disconnect")
    await until(lambda: requests["discarded"])
    await rig.add_bearer("y")
    await rig.settled(2)
    assert (await rig.on_air("x"), requests["start"]) == (flow, 2)
