"""The CRDs of earlier and later releases, under today's operator and today's chart."""

import asyncio
import json

import pytest
import yaml

from mbms_operator.api.common import RESET_ANNOTATION
from mbms_operator.api.crd import crd_name, definition
from mbms_operator.api.kinds import BMSC, CRD, CUSTOM_KINDS, POOL, ObjectKey
from mbms_operator.kube.client.rest import find
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock
from tests.e2e.proxies import ApiProxy
from tests.e2e.test_chart import CHART, bare, helm, kubeconfig_of  # noqa: F401
from tests.manifests import bmsc
from tests.released.sources import FIRST, LAST, source_of
from tests.tools import until

pytestmark = pytest.mark.own_plane
OUTDATED = {
    FIRST: {"bmscs", "tmgipools", "mbmsbearers", "mbmslineups"},
    LAST: {"bmscs", "tmgipools", "mbmsbearers"},
}


async def apply_crds_of(rig, release):
    await rig.kubectl("apply", "--server-side", "-f", source_of(release) / "crds")
    await rig.kubectl("wait", "--for=condition=Established", "crds", "--all")


async def are_current(rig):
    installed = {it["metadata"]["name"]: it["spec"]["versions"] for it in await rig.client.items(CRD.collection())}
    return installed == {crd_name(kind): definition(kind)["spec"]["versions"] for kind in CUSTOM_KINDS}


@pytest.mark.parametrize("release", [FIRST, LAST])
async def test_on_outdated_crds_the_operator_says_which_resets_once_and_stays_silent(bare, release):  # noqa: F811
    rig = bare
    await apply_crds_of(rig, release)
    proxy = await rig.stack.enter_async_context(ApiProxy(rig.plane).running())
    kubeconfig = rig.plane.write_kubeconfig(rig.folder / "proxied", {"token": rig.plane.token}, proxy.url)
    await rig.start_lab()
    await rig.add_bmsc()
    await rig.add_bearer("x")
    operator = rig.start_operator(kubeconfig=kubeconfig)
    first = await rig.on_air("x")
    said = condition(await rig.reaches("default", "CrdsOutdated", BMSC, "CrdsCurrent"), "CrdsCurrent")["message"]
    assert {kind.plural for kind in CUSTOM_KINDS if crd_name(kind) in said} == OUTDATED[release]
    assert operator.said(said)

    await rig.kubectl("annotate", "bmsc", "default", f"{RESET_ANNOTATION}=once")
    flow = await rig.on_air("x", unlike=first)
    await rig.settled(1)
    operator.stop()
    await until((operator := rig.start_operator(kubeconfig=kubeconfig)).is_ready)
    await rig.settled(1)
    await rig.more_requests("heartbeat", 2)
    proxy.writes.clear()
    await rig.more_requests("heartbeat", 3)
    assert [path for path in proxy.writes if "mbms-operator.dev" in path] == []

    await rig.cli("apply-crds")

    async def condition_is_gone():
        status = await rig.status("default", BMSC)
        return not condition(status, "CrdsCurrent") and status.get("lastHandledReset") == "once"

    await until(condition_is_gone)
    assert (await are_current(rig), await rig.on_air("x"), operator.said("The CRDs are current")) == (True, flow, True)


async def test_the_crd_of_a_later_release_is_left_as_it_is(lone_rig):
    crd = definition(POOL)
    crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]["later"] = {
        "type": "string"
    }
    await lone_rig.client.apply(path := CRD.path(ObjectKey("", crd_name(POOL))), crd)
    said = (await lone_rig.cli("apply-crds")).stdout
    assert (f"{crd_name(POOL)}: left as it is" in said, f"{crd_name(BMSC)}: applied" in said) == (True, True)
    assert "later" in json.dumps(await lone_rig.client.call("GET", path))


async def hooks(rig, verb, *flags):
    """Those that Helm would run on this cluster, by kind."""
    said = (await helm(rig, verb, "mbms-operator", CHART, "--dry-run=server", "-o=json", *flags)).stdout
    return {hook["kind"]: yaml.safe_load(hook["manifest"]) for hook in json.loads(said).get("hooks") or ()}


async def run_the_job(rig):
    """Do what a node and the Job controller would."""
    path = f"/apis/batch/v1/namespaces/{rig.namespace}/jobs/mbms-operator-crds"
    pod = (await until(lambda: find(rig.client, path)))["spec"]["template"]["spec"]
    await rig.cli(*pod["containers"][0]["args"], kubeconfig=await kubeconfig_of(rig, pod["serviceAccountName"]))
    now = clock.rfc3339(clock.wall())
    conditions = [{"type": it, "status": "True"} for it in ("SuccessCriteriaMet", "Complete")]
    status = {"startTime": now, "completionTime": now, "succeeded": 1, "conditions": conditions}
    await rig.client.call("PATCH", f"{path}/status", {"status": status})


@pytest.mark.parametrize("release", [FIRST, LAST])
async def test_an_upgrade_has_a_hook_until_the_crds_are_current_and_its_role_is_enough(bare, release):  # noqa: F811
    rig = bare
    values = {"bmsc": {"enabled": True, "spec": bmsc()["spec"]}}
    await helm(rig, "install", "mbms-operator", source_of(release) / "charts/mbms-operator", values=values)
    assert await hooks(rig, "upgrade", "--set=crds.upgrade=false") == {}
    assert await hooks(rig, "upgrade", "--set=rbac.create=false") == {}
    new_field = "--set=bmsc.spec.audit.oldestTmgi=false"
    await asyncio.gather(
        helm(rig, "upgrade", "mbms-operator", CHART, "--reuse-values", new_field, "--timeout=90s"), run_the_job(rig)
    )
    assert (await are_current(rig), await hooks(rig, "upgrade")) == (True, {})
    assert (await rig.get("default", BMSC))["spec"]["audit"]["oldestTmgi"] is False
    await helm(rig, "uninstall", "mbms-operator")
    assert await are_current(rig)
    await helm(rig, "install", "mbms-operator", CHART)


async def test_an_install_leaves_outdated_crds_to_the_team_that_applied_them(bare):  # noqa: F811
    await apply_crds_of(bare, LAST)
    assert await hooks(bare, "install", "--skip-crds") == {}
    await bare.kubectl("apply", "--server-side", "--field-manager=helm-controller", "-f", source_of(LAST) / "crds")
    assert "Job" in await hooks(bare, "install", "--skip-crds")


async def test_argo_cds_way_of_applying_the_chart_ends_with_current_crds(bare):  # noqa: F811
    """Argo CD renders with `helm template --include-crds`, and by default applies on the client's side."""
    for chart in (source_of(FIRST) / "charts/mbms-operator", CHART):
        text = (await helm(bare, "template", "x", chart, "--include-crds", "--kube-version=1.31.0")).stdout
        await bare.kubectl("apply", "-f-", stdin=text)
    assert (await are_current(bare), "helm.sh/hook" in text) == (True, False)
