"""Today's operator takes over what each release stored, and the releases take over what it stores."""

import base64
import json

import aiohttp
import pytest

from mbms_operator.api.kinds import BEARER, BMSC, CUSTOM_KINDS
from mbms_operator.reconcile.conditions import condition
from tests.e2e.rig import Operator, peer
from tests.released import RELEASES, states
from tests.released.sources import FIRST, LAST, source_of
from tests.tools import CLI, until

KINDS = {kind.name: kind for kind in CUSTOM_KINDS}
pytestmark = pytest.mark.own_plane


async def restore(rig, plane, body):
    """Straight into etcd, as the API server would give the object another UID."""
    meta = body["metadata"] | ({"namespace": rig.namespace} if "namespace" in body["metadata"] else {})
    key = "/".join(
        filter(None, ["/registry/mbms-operator.dev", KINDS[body["kind"]].plural, meta.get("namespace"), meta["name"]])
    )
    pair = {"key": key, "value": json.dumps(body | {"metadata": meta})}
    encoded = {name: base64.b64encode(text.encode()).decode() for name, text in pair.items()}
    async with aiohttp.request(
        "POST", f"http://127.0.0.1:{plane.etcd_port}/v3/kv/put", json=encoded, raise_for_status=True
    ):
        pass


def shown(body):
    status = body["status"]
    return [status["tmgi"], status["flowId"], status["userPlane"]["port"]] if "flowId" in status else None


@pytest.mark.parametrize("file", sorted(RELEASES.glob("*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}")
async def test_stored_objects_open_whole_and_no_established_bearer_is_touched(rig, plane, file):
    recorded = json.loads(file.read_text())
    lab = await rig.start_lab(recorded["lab"], media=False)
    states.rebuild(lab, recorded)
    for body in recorded["objects"]:
        body["spec"] |= {"peers": [peer(lab.address.port)]} if body["kind"] == BMSC.name else {}
        await restore(rig, plane, body)
        served = await rig.get(body["metadata"]["name"], KINDS[body["kind"]])
        assert (served["spec"], served["status"]) == (body["spec"], body["status"])
    await takes_over(rig, recorded["objects"], rig.start_operator())


@pytest.mark.parametrize(
    ("release", "story"),
    [(FIRST, states.at_rest), *((LAST, story) for story in states.STORIES)],
    ids=lambda it: getattr(it, "__name__", it),
)
async def test_a_release_takes_over_what_we_store(rig, release, story):
    recorded = await states.record(rig, story)
    await rig.edit("default", BMSC, peers=[peer(rig.lab.address.port)])  # The story's wire goes on losing messages.
    flags = ("run", "--listen=127.0.0.1:0", "--lease-duration=4s", f"--namespace={rig.namespace}")
    released = rig.spawn(*CLI, *flags, env={"PYTHONPATH": str(source_of(release) / "operator")}, kind=Operator)
    await takes_over(rig, recorded["objects"], released)
    assert 'version="0.1.0"' in (await released.get("/metrics"))[1]


async def takes_over(rig, objects, operator):
    """Require that the operator settles these objects, and touches no established bearer."""
    lab = rig.lab
    before = {body["metadata"]["name"]: body for body in objects if body["kind"] == BEARER.name}
    established = {name: shown(body) for name, body in before.items() if shown(body) and body["spec"]["active"]}
    flows = [lab.core.leases[tmgi].flows[flow_id] for tmgi, flow_id, _ in established.values()]
    assert len(flows) >= 4

    def reason(body):
        return condition(body["status"], "Ready").get("reason")

    async def settled():
        now = {body["metadata"]["name"]: body for body in await rig.client.items(BEARER.collection(rig.namespace))}
        is_true = sorted(filter(None, map(shown, now.values()))) == sorted(states.air(lab))
        as_wanted = all(bool(shown(body)) == body["spec"]["active"] for body in now.values())
        is_seen = all(body["status"]["observedGeneration"] == body["metadata"]["generation"] for body in now.values())
        return (
            is_true and as_wanted and is_seen and "journal" not in (await rig.status("default", BMSC))["state"] and now
        )

    await until(operator.is_ready)
    await until(settled)
    await rig.more_requests("heartbeat", 3)
    after = await until(settled)
    assert {name: shown(after[name]) for name in established} == established
    assert set(flows) <= set(lab.core.flows())
    for name, body in after.items():
        refused_or_suspended = body["spec"]["suspend"] or "refusal" in before[name]["status"].get("state", {})
        assert reason(body) == (
            reason(before[name]) if refused_or_suspended else "OnAir" if shown(body) else "Inactive"
        )
