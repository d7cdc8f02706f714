"""A cluster with nodes, used as a person would: through kubectl, Helm and the lab's control API."""

import contextlib
import json
import os
import re
import secrets
import sys
from pathlib import Path

import aiohttp

from mbms_operator.api.kinds import BEARER, LEASE, NAMESPACE, Kind, ObjectKey
from mbms_operator.kube.client.rest import find
from mbms_operator.kube.crd_comparison import served_kinds
from mbms_operator.kube.lease import lease_name
from mbms_operator.lab.controlplane.helm import locate_helm
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.reconcile.conditions import condition
from tests.e2e.rig import wipe
from tests.tools import ROOT, run_async, tool, until

SYSTEM = "mbms-system"
POD = Kind("Pod", "pods", "v1")
INSTALL = f"helm install mbms-operator charts/mbms-operator -n {SYSTEM} --create-namespace --set lab.enabled=true"
PATIENCE = 150


def documented(page, heading=None):
    """A page's shell commands for a cluster, by heading, or those under one."""
    sections, title, applies = {}, None, True
    pattern = r"^##+ ([^\n]+)|^\*\*(Without|On) a cluster|^```sh\n(.*?)^```"
    for new_title, case, block in re.findall(pattern, (ROOT / "docs" / page).read_text(), re.M | re.S):
        if new_title:
            title, applies = new_title, True
        elif case:
            applies = case == "On"
        elif applies:
            sections[title] = sections.get(title, "") + block
    return sections[heading] if heading else sections


class Cluster:
    def __init__(self, client, kubeconfig, folder):
        self.client = client
        self.namespace = f"test-{secrets.token_hex(4)}"
        self.folder = folder
        self._namespaces = []
        self._forward = None
        programs = [Path(sys.executable).parent, locate_helm().parent, os.environ["PATH"]]
        self._original, self._own = kubeconfig, folder / "kubeconfig"
        self.env = {
            "PATH": os.pathsep.join(map(str, programs)),
            "KUBECONFIG": str(self._own),
            "KUBECACHEDIR": str(folder / "kubectl"),
        }

    async def open(self):
        flattened = await run_async(tool("kubectl"), f"--kubeconfig={self._original}", "config", "view", "--flatten")
        self._own.touch(mode=0o600)
        self._own.write_text(flattened.stdout)
        await self.sh(f"kubectl config set-context --current --namespace={self.namespace}")
        await self.add_namespace(SYSTEM, keep=True)
        await self.add_namespace(self.namespace)

    async def print_logs(self):
        for pod in [*await self.pods(SYSTEM), *await self.pods()]:
            meta = pod["metadata"]
            said = await self.sh(f"kubectl logs -n {meta['namespace']} {meta['name']} --all-containers", check=False)
            print(f"--- {meta['name']}: {pod['status'].get('containerStatuses')}\n{said.stdout[-6000:]}")

    async def close(self):
        self._stop_forwarding()
        await self.print_logs()
        if await self.is_installed():
            await self.sh("kubectl delete mbmsbearers,tmgipools,mbmslineups --all --timeout=60s")
        for name in self._namespaces:
            await self.client.call("DELETE", NAMESPACE.path(ObjectKey("", name)))

    async def add_namespace(self, name, profile="restricted", keep=False):
        labels = {f"pod-security.kubernetes.io/{mode}": profile for mode in ("enforce", "warn")}
        body = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}
        await self.client.apply(NAMESPACE.path(ObjectKey("", name)), body)
        self._namespaces += [] if keep else [name]
        await until(lambda: find(self.client, f"/api/v1/namespaces/{name}/serviceaccounts/default"))

    async def sh(self, script, **options):
        """In the checkout, with the test's namespace as the current one. What it starts ends with it."""
        preamble = "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n"
        result = await run_async("bash", "-eo", "pipefail", "-c", preamble + script, env=self.env, cwd=ROOT, **options)
        assert "PodSecurity" not in result.stderr, result.stderr
        return result

    async def is_installed(self):
        return await find(self.client, f"/apis/apps/v1/namespaces/{SYSTEM}/deployments/mbms-operator")

    async def remove_everything(self):
        await self.sh(f"helm uninstall mbms-operator -n {SYSTEM} --ignore-not-found")
        await self.no_pods_are_left()
        await wipe(self.client, await served_kinds(self.client))
        await self.sh(f"kubectl delete --ignore-not-found -f crds/; kubectl delete leases --all -n {SYSTEM}")

    async def no_pods_are_left(self):
        async def none_are_left():
            return not await self.pods(SYSTEM)

        await until(none_are_left, patience=PATIENCE)

    async def pods(self, namespace=None, component=None):
        found = await self.client.items(POD.collection(namespace or self.namespace))
        labelled = [(pod["metadata"].get("labels", {}).get("app.kubernetes.io/component"), pod) for pod in found]
        return [pod for label, pod in labelled if component in (None, label)]

    async def leader(self):
        """The name of the pod that holds the Lease, and the holder's whole identity."""
        lease = await find(self.client, LEASE.path(ObjectKey(SYSTEM, lease_name("default"))))
        holder = lease["spec"].get("holderIdentity") or ""
        return holder.partition("_")[0], holder

    async def lab(self, method="GET", path="/state", body=None):
        """Through a port-forward, which is made again when the lab's pod was replaced."""

        async def answered():
            if not self._forward or not self._forward.is_running:
                command = [tool("kubectl"), "-n", SYSTEM, "port-forward", "deployment/mbms-operator-lab", ":8868"]
                self._forward = ChildProcess(command, self.folder / f"forward-{secrets.token_hex(4)}.log", self.env)
            if port := re.search(r"127.0.0.1:(\d+)", self._forward.log.read_text()):
                with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                    url, limit = f"http://127.0.0.1:{port[1]}{path}", aiohttp.ClientTimeout(10)
                    async with aiohttp.request(
                        method, url, json=body, timeout=limit, raise_for_status=True
                    ) as response:
                        return [await response.json()]
                self._stop_forwarding()
            return None

        return (await until(answered, lambda: self._forward.log_tail(), PATIENCE))[0]

    async def shown(self):
        """What each Ready bearer's status says is on air: its TMGI, flow and port."""
        return {
            body["metadata"]["name"]: (status["tmgi"], status["flowId"], status["userPlane"]["port"])
            for body in await self.client.items(BEARER.collection(self.namespace))
            if condition(status := body["status"], "Ready").get("reason") == "OnAir"
        }

    async def on_air(self):
        return {(flow["tmgi"], flow["flowId"], flow["port"]): flow for flow in (await self.lab())["flows"]}

    async def flow(self, bearer, until_packets=0, unlike=None):
        """The lab's record of the flow in that bearer's status, once it has counted so many packets."""
        flow = None

        async def counted():
            nonlocal flow
            flow = (await self.on_air()).get((await self.shown()).get(bearer))
            return flow and flow["packets"] >= until_packets and flow["port"] != (unlike or {}).get("port")

        await until(counted, lambda: f"{until_packets} packets on {bearer}, with {json.dumps(flow)}", PATIENCE)
        return flow

    def _stop_forwarding(self):
        if self._forward:
            self._forward.kill()
