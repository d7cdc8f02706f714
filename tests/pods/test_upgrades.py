"""From each release to this checkout and back, with bearers on air. The lab is outside the chart, so it stays up."""

import json
import shutil

import pytest

from mbms_operator import __version__
from mbms_operator.api.kinds import BMSC, ObjectKey
from mbms_operator.reconcile.conditions import condition
from tests.e2e.test_crd_upgrades import are_current
from tests.manifests import bmsc
from tests.pods.cluster import PATIENCE, SYSTEM, documented
from tests.pods.test_life_of_an_installation import BEARERS
from tests.released.sources import FIRST, LAST, source_of
from tests.tools import until

LAB = f"""
helm template mbms-operator charts/mbms-operator -n {SYSTEM} --kube-version=1.31.0 --set lab.enabled=true \\
    --show-only templates/lab.yaml
"""
VALUES = {
    "bmsc": {
        "enabled": True,
        "spec": bmsc(peers=[{"address": f"mbms-operator-lab.{SYSTEM}.svc.cluster.local.", "transport": "TCP"}])["spec"],
    }
}


@pytest.fixture
async def with_lab(bare):
    await bare.sh(f"{LAB.strip()} | kubectl apply -n {SYSTEM} -f -")
    yield bare
    await bare.print_logs()
    await bare.sh(f"{LAB.strip()} | kubectl delete -n {SYSTEM} -f -")
    await bare.remove_everything()


def chart_of(release, folder):
    """The released chart, with the commit as the tag of its image."""
    chart = shutil.copytree(source_of(release) / "charts/mbms-operator", folder / release)
    description = chart / "Chart.yaml"
    description.write_text(description.read_text().replace("appVersion: 0.1.0", f"appVersion: '{release}'"))
    if release == FIRST:  # Its kopf looks up the user's name, which its image lacks. Whoever ran it had to set one.
        deployment = chart / "templates/deployment.yaml"
        with_user = "          env: [{name: USER, value: mbms}]\n          args:"
        deployment.write_text(deployment.read_text().replace("          args:", with_user))
    return chart


async def serves(cluster, tag, area):
    """Wait until only that image runs, and has carried out an edit."""

    async def only_that_image_runs():
        images = [pod["spec"]["containers"][0]["image"] for pod in await cluster.pods(SYSTEM, "operator")]
        return images == [f"mbms-operator:{tag}"] * 2

    await until(only_that_image_runs, patience=PATIENCE)
    await cluster.sh(f"""
kubectl patch bearer weather --type=merge -p '{{"spec": {{"area": {{"serviceAreas": [{area}]}}}}}}'
kubectl wait --for=condition=Ready mbms --all --timeout=2m
""")
    assert (await cluster.flow("weather"))["serviceAreas"] == [area]
    assert {pod["status"]["containerStatuses"][0]["restartCount"] for pod in await cluster.pods(SYSTEM)} == {0}


@pytest.mark.parametrize("release", [FIRST, LAST])
async def test_a_plain_upgrade_and_a_rollback_keep_every_bearer_on_air(with_lab, release):
    cluster = with_lab

    async def facts():
        """The lab counts every request that could have ended or started a flow, so this covers the time between."""
        requests = (await cluster.lab())["requests"]
        disruptive = [requests.get(kind) for kind in ("allocate", "start", "stop", "release")]
        return await cluster.shown(), sorted(await cluster.on_air()), disruptive

    await cluster.sh(f"kubectl rollout status -n {SYSTEM} deployment/mbms-operator-lab --timeout=2m")
    install = f"helm install mbms-operator {chart_of(release, cluster.folder)} -n {SYSTEM} --wait --timeout=2m -f -"
    # The first release's admission policy makes the API server refuse new bearers for a moment after the install.
    await cluster.sh(f"{install} --set admissionPolicy.enabled=false", stdin=json.dumps(VALUES))
    await cluster.sh(f"cd {source_of(release)}{BEARERS}")
    before = await facts()
    assert (len(before[0]), sorted(before[0].values()), await are_current(cluster)) == (3, before[1], False)

    await cluster.sh(f"helm upgrade mbms-operator charts/mbms-operator -n {SYSTEM}")
    await serves(cluster, __version__, 7)
    status = (await cluster.client.call("GET", BMSC.path(ObjectKey("", "default"))))["status"]
    assert (await facts(), await are_current(cluster), condition(status, "CrdsCurrent")) == (before, True, {})
    left = await cluster.sh(f"kubectl get jobs,serviceaccounts,clusterroles,clusterrolebindings -n {SYSTEM} -o name")
    assert "-crds" not in left.stdout

    await cluster.sh(documented("upgrading.md", "Roll back"))
    await serves(cluster, release, 8)
    assert (await facts(), await are_current(cluster)) == (before, True)
