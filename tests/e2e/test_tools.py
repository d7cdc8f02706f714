"""What people and pipelines see: status, retry, probe, metrics, and the GitOps examples."""

import json
import re

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL
from mbms_operator.diameter import base
from mbms_operator.diameter.transport import Transport
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.problems import IN_PROGRESS
from tests.e2e.proxies import Wire
from tests.e2e.rig import ORIGIN, peer
from tests.manifests import bmsc
from tests.tools import CLI, ROOT, run, run_async, tool, tshark_fields, until

GITOPS = ROOT / "examples/gitops"


async def test_status_shows_what_is_wrong_and_retry_mends_it(rig):
    await rig.start({"serviceAreas": [1]})
    await rig.create(POOL, "p", {"size": 2})
    await rig.add_bearer("good", pool="p")
    await rig.add_bearer("bad", [9])
    flow = await rig.on_air("good")
    await rig.reaches("bad", "UnknownServiceArea")
    tree = (await run_async(tool("kubectl-mbms"), "status", env={"KUBECONFIG": rig.kubeconfig})).stdout
    assert f"good  Ready  Active  {flow.lease.tmgi}  flow {flow.id}" in tree
    assert "UnknownServiceArea: The BM-SC does not know this area" in tree

    watching = rig.spawn(*CLI, "status", "--watch", "-o", "json", "-n", rig.namespace)
    await until(lambda: "UnknownServiceArea" in watching.log.read_text())
    rig.lab.core.settings = rig.lab.core.settings.model_copy(update={"service_areas": None})
    await rig.cli("retry", "bad", "-n", rig.namespace)
    await until(lambda: json.loads(watching.log.read_text().splitlines()[-1])["bmscs"][0]["bearers"][0]["ready"])
    assert '"no such#one" not found' in (await rig.cli("retry", "no such#one", "-n", rig.namespace, check=False)).stderr


async def test_probe_leaves_a_running_operators_bearers_alone(rig):
    await rig.start()
    await rig.add_bearer("x")
    flow = await rig.on_air("x")
    wire = await rig.stack.enter_async_context(Wire(rig.lab.address).running())
    result = await rig.cli("probe", "-", stdin=json.dumps(bmsc(peers=[peer(wire.address.port)])))
    assert [line.split()[:2] for line in result.stdout.splitlines()[1:]] == [
        ["ok", "connect"],
        ["ok", "capabilities"],
        ["ok", "features"],
    ]
    assert "Heartbeat, CellList" in result.stdout
    for message in wire.heard:
        assert (
            GcsActionRequest.from_fields(message.fields),
            {avps.RESTART_COUNTER, base.ORIGIN_STATE_ID} & message.fields.keys(),
        ) == (GcsActionRequest(), set())
    assert rig.lab.core.flows() == [flow]
    rig.lab.core.terminate(flow)
    rig.lab.server.flush()
    await rig.on_air("x", unlike=flow)


@pytest.mark.parametrize("step", ["connect", "TLS", "capabilities", "features", None])
async def test_probe_names_the_step_that_fails(rig, step):
    authority = CertificateAuthority()
    server = (CertificateAuthority("another") if step == "TLS" else authority).issue(
        "other" if step == "capabilities" else "bmsc.epc.example.net"
    )
    lab, ours = await rig.start_lab(transport=Transport.TLS, credentials=server), authority.issue(ORIGIN)
    await rig.put_secret("mb2c", ours)
    peers = [peer(1 if step == "connect" else lab.address.port, transport="TLS")]
    body = bmsc(peers=peers, tls={"secretName": "mb2c"}, destination={"realm": "wrong"} if step == "features" else {})
    source = f"--tls-dir={save(ours, rig.folder / 'keys')}" if step else f"--namespace={rig.namespace}"
    result = await rig.cli("probe", "-", source, stdin=json.dumps(body), check=False)
    assert (result.returncode, result.stdout.splitlines()[-1].split()[:2]) == (
        (1, ["FAILED", step]) if step else (0, ["ok", "features"])
    )


async def test_metrics_tell_the_story_and_a_trace_of_tls_opens(rig):
    authority, capture = CertificateAuthority(), rig.folder / "trace.pcap"
    lab = await rig.start_lab(transport=Transport.TLS, credentials=authority.issue("bmsc.epc.example.net"))
    await rig.put_secret("mb2c", authority.issue(ORIGIN))
    await rig.add_bmsc(peers=[peer(lab.address.port, transport="TLS")], tls={"secretName": "mb2c"})
    operator = rig.start_operator(f"--pcap={capture}", "--log-level=debug")
    await rig.create(POOL, "p", {"size": 3})
    await rig.add_bearer("private-name", pool="p")
    flow = await rig.on_air("private-name")
    lab.server.restart()
    await rig.on_air("private-name", unlike=flow)
    text = (await operator.get("/metrics"))[1]
    run(tool("promtool"), "check", "metrics", stdin=text)
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def value(name, **labels):
        return sum(it.value for it in samples if it.name == f"mbms_{name}" and labels.items() <= it.labels.items())

    assert [value("link_up"), value("bearers", phase="Active"), value("bmsc_restarts_total")] == [1, 1, 1]
    assert [value("pool_tmgis", state="available"), value("requests_total", procedure="bearer", result="done")] == [
        2,
        2,
    ]
    assert [value("time_to_ready_seconds_count", cause=cause) for cause in ("activation", "restoration")] == [1, 1]
    assert 3000 < value("tmgi_earliest_expiry_seconds") <= 3600
    assert ("private-name" in text, operator.said("PRIVATE KEY")) == (False, False)
    operator.kill()
    assert len(tshark_fields(capture, "diameter.MBMS-StartStop-Indication == 0", "frame.number")) == 2


def as_lua(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{json.dumps(key)}] = {as_lua(item)}" for key, item in value.items()) + "}"
    return (
        "{" + ", ".join(map(as_lua, value)) + "}"
        if isinstance(value, list)
        else "nil"
        if value is None
        else json.dumps(value)
    )


def argo_health(body, field="status"):
    checks = yaml.safe_load((GITOPS / "argocd/health.yaml").read_text())["data"]
    check = checks[f"resource.customizations.health.mbms-operator.dev_{body['kind']}"]
    # As in Argo CD, the script sees the object and few of Lua's libraries.
    script = f"print(setfenv(function() {check} end, {{obj = {as_lua(body)}, ipairs = ipairs}})()[{field!r}])"
    return run(tool("lua5.1"), "-", stdin=script).stdout.strip()


async def test_argo_cds_health_checks_read_real_statuses(rig):
    assert argo_health(await rig.add_bearer("good")) == "Progressing"
    await rig.start({"serviceAreas": [1, 2], "areaCapacity": 100_000})
    await rig.create(POOL, "p", {"size": 0})
    await rig.create(LINEUP, "l", {})
    await rig.add_bmsc("unreachable", port=1, origin={"host": "other.example.org"})
    for name, spec in {
        "stalled": {"areas": [9]},
        "waiting": {"pool": "p"},
        "paused": {"suspend": True},
        "large": {"areas": [2], "qos": {"guaranteedBitrate": "1M"}},
    }.items():
        await rig.add_bearer(name, **spec)
    for name, kind, reason, expected in (
        ("good", BEARER, "OnAir", "Healthy"),
        ("stalled", BEARER, "UnknownServiceArea", "Degraded"),
        ("large", BEARER, "ResourcesExceeded", "Degraded"),
        ("unreachable", BMSC, "ConnectionFailed", "Degraded"),
        ("l", LINEUP, "Listed", "Healthy"),
        ("waiting", BEARER, "PoolExhausted", "Progressing"),
        ("paused", BEARER, "Suspended", "Suspended"),
        ("p", POOL, "Allocated", "Healthy"),
        ("default", BMSC, "Connected", "Healthy"),
    ):
        await rig.reaches(name, reason, kind)
        body = await rig.get(name, kind)
        assert (argo_health(body), argo_health(body, "message").partition(": ")[0]) == (expected, reason)
    assert argo_health(await rig.client.call("PATCH", rig.path("good"), {"spec": {"active": False}})) == "Progressing"


def test_argo_cds_health_checks_name_real_reasons():
    named = set(re.findall(r"(\w+) = true", (GITOPS / "argocd/health.yaml").read_text()))
    assert {problem.reason for problem in IN_PROGRESS} <= named <= set(Reason)


async def test_the_remaining_examples_apply(rig):
    """Those for a carrier are not stored, so nothing dials them. Flux's and Argo CD's own kinds are not installed."""
    await rig.kubectl("create", "serviceaccount", "talk")  # A full cluster looks it up, and a dry run makes none.
    await rig.kubectl("apply", "--dry-run=server", "-f", ROOT / "examples/carrier", "-f", ROOT / "examples/workloads")
    await rig.start()
    await rig.kubectl("apply", "--server-side", "-k", GITOPS / "kustomize")
    await rig.on_air("city-patrol")
    _, flux = yaml.safe_load_all((GITOPS / "flux/sync.yaml").read_text())
    argo = yaml.safe_load((GITOPS / "argocd/application.yaml").read_text())
    assert {ROOT / flux["spec"]["path"], ROOT / argo["spec"]["source"]["path"]} == {GITOPS / "kustomize"}


@pytest.mark.own_plane
async def test_retry_acts_on_the_cluster_and_as_the_user_that_kubectl_would(rig, plane):
    await rig.add_bearer("x")
    nowhere = plane.write_kubeconfig(rig.folder / "prod", {"token": "t"}, f"https://127.0.0.1:{free_ports(1)[0]}")
    as_bob = plane.write_kubeconfig(rig.folder / "bob", {"token": plane.token, "as": "bob"})
    refused = await rig.cli("retry", "x", "-n", rig.namespace, kubeconfig=f"{as_bob}:{nowhere}", check=False)
    assert 'User "bob" cannot patch' in refused.stderr
    await rig.cli("retry", "x", "-n", rig.namespace, kubeconfig=f"{rig.kubeconfig}:{nowhere}")
    assert "annotations" in (await rig.get("x"))["metadata"]
