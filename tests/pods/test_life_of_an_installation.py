"""Upgrades, lost leaders and removal."""

import json
import re

import pytest

from mbms_operator.api.kinds import CRD
from tests.e2e.test_on_call import unpack
from tests.pods.cluster import INSTALL, PATIENCE, SYSTEM, documented
from tests.tools import ROOT, until

BEARERS = """
kubectl apply -f examples/pool.yaml -f examples/bearers.yaml
kubectl wait --for=condition=Ready mbms --all --timeout=2m
"""


async def upgrade(cluster):
    before = {pod["metadata"]["name"] for pod in await cluster.pods(SYSTEM, "operator")}
    await cluster.sh(documented("upgrading.md", "Upgrade").strip() + " --set podAnnotations.upgraded=yes")

    async def all_are_new():
        return before.isdisjoint(pod["metadata"]["name"] for pod in await cluster.pods(SYSTEM, "operator"))

    await until(all_are_new, patience=PATIENCE)


async def delete_the_leader(cluster):
    await cluster.sh(f"kubectl delete pod -n {SYSTEM} {(await cluster.leader())[0]}")


async def kill_the_leader(cluster):
    """Even a forced deletion sends SIGTERM first, so SIGKILL comes from a pod that sees the node's processes."""
    name, _ = await cluster.leader()
    leader = next(pod for pod in await cluster.pods(SYSTEM) if pod["metadata"]["name"] == name)
    container = leader["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    script = f"kill -KILL $(grep -ls {container} /proc/[0-9]*/cgroup | cut -d/ -f3)"
    killer = {"name": "kill", "image": leader["spec"]["containers"][0]["image"], "command": ["sh", "-c", script]}
    spec = {
        "nodeName": leader["spec"]["nodeName"],
        "hostPID": True,
        "restartPolicy": "Never",
        "containers": [killer | {"securityContext": {"runAsUser": 65532}}],
    }
    await cluster.add_namespace(namespace := f"{cluster.namespace}-node", profile="privileged")
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "kill"}, "spec": spec}
    await cluster.sh(f"kubectl apply -n {namespace} -f -", stdin=json.dumps(pod))
    died = "jsonpath='{.status.containerStatuses[0].lastState.terminated.exitCode}'=137"
    await cluster.sh(f"kubectl wait -n {SYSTEM} --for={died} pod/{name} --timeout=2m")


@pytest.mark.parametrize("event", [upgrade, delete_the_leader, kill_the_leader])
async def test_a_change_of_leader_changes_no_tmgi_and_no_port(installed, event):
    async def facts():
        requests = (await installed.lab())["requests"]
        disruptive = [requests.get(kind) for kind in ("allocate", "start", "stop", "release")]
        return await installed.shown(), sorted(await installed.on_air()), disruptive

    await installed.sh(BEARERS)
    before, (_, leader) = await facts(), await installed.leader()
    assert (len(before[0]), sorted(before[0].values())) == (3, before[1])
    await event(installed)
    await installed.sh(f"""
kubectl patch bearer weather --type=merge -p '{{"spec": {{"area": {{"serviceAreas": [7]}}}}}}'
kubectl wait --for=condition=Ready bearer/weather --timeout=2m
kubectl rollout status -n {SYSTEM} deployment/mbms-operator --timeout=2m
""")
    assert (await installed.flow("weather"))["serviceAreas"] == [7]
    assert (await installed.leader())[1] not in ("", leader)
    assert await facts() == before


async def test_a_report_has_the_log_and_the_metrics_of_each_replica(installed):
    await installed.sh(BEARERS)
    await installed.sh(f"cd {installed.folder} && kubectl mbms report")
    (archive,) = installed.folder.glob("mbms-report-*.tar.gz")
    files = unpack(archive)
    leader = f"pods/{SYSTEM}/{(await installed.leader())[0]}"
    assert b'"event": "BearerOnAir"' in files[f"{leader}/log.txt"]
    assert b'mbms_leader{bmsc="default"} 1.0' in files[f"{leader}/metrics.txt"]
    replicas = await installed.pods(SYSTEM, "operator")
    assert (sum(name.endswith("/log.txt") for name in files), files.get("missing.txt")) == (len(replicas), None)


async def test_the_steps_that_leave_the_lab_end_with_nothing_of_it(installed):
    await installed.sh(BEARERS)
    steps = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/going-live.md").read_text(), re.S)
    await installed.sh("".join(steps))
    left = await installed.sh(f"kubectl get mbms -A -o name; kubectl get deployments -n {SYSTEM} -o name")
    assert left.stdout.split() == ["deployment.apps/mbms-operator"]
    await installed.remove_everything()


async def test_uninstall_reinstall_and_full_removal(installed):
    await installed.sh(BEARERS)
    # An uninstall takes the leader's rights as it stops, so it may not get to hand the Lease back. Here it never does.
    await installed.sh(f"kubectl delete rolebinding mbms-operator -n {SYSTEM}")
    await installed.sh(f"helm uninstall mbms-operator -n {SYSTEM}")
    await installed.no_pods_are_left()
    assert (len(await installed.shown()), bool((await installed.leader())[1])) == (3, True)

    async def status_says_that_nobody_serves():
        said = (await installed.sh("kubectl mbms status")).stdout
        return said.startswith("Nobody holds the Lease mbms-operator-default") and "Ready" not in said

    await until(status_says_that_nobody_serves)
    await installed.sh(f"{INSTALL} --wait --timeout=3m")
    shown = await installed.shown()
    assert (len(shown), sorted(shown.values())) == (3, sorted(await installed.on_air()))

    await installed.sh(documented("installation.md", "Uninstall"))
    await installed.no_pods_are_left()
    kinds = "all,leases,roles,rolebindings,serviceaccounts,clusterroles,clusterrolebindings"
    left = (await installed.sh(f"kubectl get {kinds} -n {SYSTEM} -o name")).stdout.split()
    left += [crd["metadata"]["name"] for crd in await installed.client.items(CRD.collection())]
    assert [name for name in left if "mbms" in name] == []
