"""What an end-to-end test works with."""

import base64
import contextlib
import re
import secrets

import aiohttp

from mbms_operator.api.common import API_VERSION
from mbms_operator.api.kinds import (
    BEARER,
    BMSC,
    CONFIG_MAP,
    CUSTOM_KINDS,
    ENDPOINT_SLICE,
    EVENT,
    LEASE,
    LINEUP,
    NAMESPACE,
    POOL,
    SECRET,
    ObjectKey,
)
from mbms_operator.kube.client.rest import connect, find
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.kube.lease import lease_name
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.controlplane.cluster import ControlPlane
from mbms_operator.lab.processes import ChildProcess
from mbms_operator.lab.settings import LabSettings
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from tests.sim.api import merged
from tests.tools import CLI, run_async, tool, until

ORIGIN = "gcsas.example.org"


class Operator(ChildProcess):
    def said(self, text):
        return text in self.log.read_text()

    async def get(self, path):
        found = await until(lambda: re.search(r"/metrics on \S*:(\d+)", self.log.read_text()))
        async with aiohttp.request("GET", f"http://127.0.0.1:{found[1]}{path}") as response:
            return response.status, await response.text()

    async def is_ready(self):
        return (await self.get("/readyz"))[0] == 200


class Rig:
    def __init__(self, client, kubeconfig, folder, stack):
        self.client = client
        self.kubeconfig = kubeconfig
        self.folder = folder
        self.stack = stack
        self.namespace = f"test-{secrets.token_hex(4)}"
        self.lab = None
        self.children = []
        self.expects_tracebacks = False

    async def open(self):
        await self.client.call("POST", NAMESPACE.collection(), {"metadata": {"name": self.namespace}})

    def end_children(self):
        for child in self.children:
            child.kill()
            print(f"--- {child.log.name}\n{child.log_tail(60)}")

    async def close(self):
        self.end_children()
        await self.wipe()
        with contextlib.suppress(ApiError):
            await self.client.call("DELETE", NAMESPACE.path(ObjectKey("", self.namespace)))
        self.check_logs()

    def check_logs(self):
        for child in self.children:
            assert self.expects_tracebacks or "Traceback" not in child.log.read_text(), child.log

    async def wipe(self):
        await wipe(self.client)

    async def start_lab(self, settings=None, **options):
        self.lab = await self.stack.enter_async_context(run_lab(LabSettings.model_validate(settings or {}), **options))
        return self.lab

    def spawn(self, *command, env=None, kind=ChildProcess):
        log = self.folder / f"process-{len(self.children)}.log"
        self.children.append(kind(command, log, {"KUBECONFIG": self.kubeconfig} | (env or {})))
        return self.children[-1]

    def start_operator(self, *flags, kubeconfig=None):
        defaults = ("--listen=127.0.0.1:0", "--lease-duration=4s", f"--namespace={self.namespace}")
        return self.spawn(
            *CLI, "run", *defaults, *flags, env={"KUBECONFIG": str(kubeconfig or self.kubeconfig)}, kind=Operator
        )

    async def start(self, settings=None, **bmsc):
        """The lab, a Bmsc that leads to it, and one operator."""
        await self.start_lab(settings)
        await self.add_bmsc(**bmsc)
        return self.start_operator()

    async def kubectl(self, *arguments, **options):
        flags = (
            f"--kubeconfig={self.kubeconfig}",
            f"--cache-dir={self.folder / 'kubectl'}",
            f"--namespace={self.namespace}",
        )
        return await run_async(tool("kubectl"), *flags, *arguments, **options)

    async def cli(self, *arguments, kubeconfig=None, **options):
        return await run_async(*CLI, *arguments, env={"KUBECONFIG": str(kubeconfig or self.kubeconfig)}, **options)

    def path(self, name, kind=BEARER):
        return kind.path(ObjectKey("" if kind is BMSC else self.namespace, name))

    async def create(self, kind, name, spec, **meta):
        body = {"apiVersion": API_VERSION, "kind": kind.name, "metadata": {"name": name, **meta}, "spec": spec}
        return await self.client.call("POST", kind.collection("" if kind is BMSC else self.namespace), body)

    async def add_bmsc(self, name="default", port=None, labels=None, **spec):
        defaults = {
            "origin": {"host": ORIGIN, "realm": "example.org"},
            "destination": {"realm": "epc.example.net"},
            "peers": [peer(port or self.lab.address.port)] if "peers" not in spec else [],
            "timers": {"request": "3s", "heartbeat": "1s", "quarantine": "2s"},
        }
        return await self.create(BMSC, name, merged(defaults, spec), labels=labels)

    async def add_bearer(self, name, areas=(1,), pool=None, **spec):
        defaults = {
            "area": {"serviceAreas": list(areas)},
            "qos": {"qci": 65, "guaranteedBitrate": "64k", "arp": {"priority": 5}},
        } | ({"poolRef": {"name": pool}} if pool else {})
        return await self.create(BEARER, name, merged(defaults, spec))

    async def put_secret(self, name, credentials):
        data = {key: base64.b64encode(value).decode() for key, value in credentials.by_file_name().items()}
        await self.client.apply(
            self.path(name, SECRET), {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data}
        )

    async def get(self, name, kind=BEARER):
        return await find(self.client, self.path(name, kind))

    async def status(self, name, kind=BEARER):
        return (await self.get(name, kind))["status"]

    async def edit(self, name, kind=BEARER, **spec):
        await self.client.call("PATCH", self.path(name, kind), {"spec": spec})

    async def delete(self, name, kind=BEARER):
        await self.client.call("DELETE", self.path(name, kind))

    async def gone(self, name, kind=BEARER):
        async def is_gone():
            return not await self.get(name, kind)

        await until(is_gone)

    async def reaches(self, name, reason="OnAir", kind=BEARER, type="Ready"):
        """Wait for that reason on the current generation, and return the status."""
        body = None

        async def reached():
            nonlocal body
            body = await self.get(name, kind)
            found = condition(body["status"], type)
            return (found.get("reason"), found.get("observedGeneration")) == (reason, body["metadata"]["generation"])

        await until(reached, lambda: f"{reason}, in {body['status']}")
        return body["status"]

    async def on_air(self, name, unlike=None):
        """Wait until status shows a flow that the lab has, and return that flow."""

        async def flow():
            status = await self.reaches(name)
            lease = self.lab.core.leases.get(status["tmgi"])
            found = lease and lease.flows.get(status["flowId"])
            return found if found is not unlike else None

        return await until(flow)

    async def published(self, name, flow):
        """Wait until the bearer's ConfigMap and EndpointSlices show that flow, and return the ConfigMap's data."""

        async def data():
            slices = await self.client.items(ENDPOINT_SLICE.collection(self.namespace))
            ports = {it["ports"][0]["port"] for it in slices if it["metadata"]["name"].startswith(f"{name}-mb2u")}
            shown = (await self.get(name, CONFIG_MAP) or {}).get("data", {})
            return ports <= {flow.port} and shown.get("tmgi") == flow.lease.tmgi and shown

        return await until(data)

    async def settled(self, count):
        """Wait until so many bearers are Ready, the air is exactly what they show, and the journal is empty."""
        facts = None

        async def true():
            nonlocal facts
            statuses = [body["status"] for body in await self.client.items(BEARER.collection(self.namespace))]
            shown = sorted(
                (it["tmgi"], it["flowId"]) for it in statuses if condition(it, "Ready").get("reason") == "OnAir"
            )
            on_air = sorted((flow.lease.tmgi, flow.id) for flow in self.lab.core.flows())
            journal = (await self.status("default", BMSC)).get("state", {}).get("journal")
            facts = len(statuses), len(shown), len(on_air), set(shown) ^ set(on_air), journal
            return len(statuses) == len(shown) == count and shown == on_air and not journal

        await until(true, lambda: f"settling, with {facts}", patience=90)

    async def more_requests(self, kind, count):
        """Let time pass by the lab's own count, to see that nothing else happens meanwhile."""
        target = self.lab.server.requests[kind] + count
        await until(lambda: self.lab.server.requests[kind] >= target, patience=200)

    async def events(self, name, kind=BEARER):
        found = await self.client.items(EVENT.collection("default" if kind is BMSC else self.namespace))
        uid = (await self.get(name, kind))["metadata"]["uid"]
        return [event["reason"] for event in found if event["involvedObject"].get("uid") == uid]

    async def has_event(self, name, reason, kind=BEARER):
        async def posted():
            return reason in await self.events(name, kind)

        await until(posted)

    async def holder(self, bmsc="default"):
        lease = await self.get(lease_name(bmsc), LEASE)
        return lease and lease["spec"].get("holderIdentity")


@contextlib.asynccontextmanager
async def rig_on_its_own_plane(folder, namespace=None):
    """The test may stop or fill that plane, which is `rig.plane`."""
    async with contextlib.AsyncExitStack() as stack:
        plane = stack.enter_context(ControlPlane(folder / "plane"))
        client = await stack.enter_async_context(connect(str(plane.kubeconfig)))
        await install_crds(client)
        made = Rig(client, str(plane.kubeconfig), folder, stack)
        made.plane = plane
        made.namespace = namespace or made.namespace
        await made.open()
        try:
            yield made
        finally:
            made.end_children()
        made.check_logs()


async def wipe(client, served=CUSTOM_KINDS):
    """Remove all our objects by force."""
    for kind in (it for it in (LINEUP, BEARER, POOL, BMSC) if it in served):
        for body in await client.items(kind.collection()):
            path = kind.path(ObjectKey(body["metadata"].get("namespace", ""), body["metadata"]["name"]))
            with contextlib.suppress(ApiError):
                await client.call("PATCH", path, {"metadata": {"finalizers": None}})
                await client.call("DELETE", path)


def peer(port, address="127.0.0.1", transport="TCP", **more):
    return {"address": address, "port": port, "transport": transport, **more}
