"""Real Helm on the local control plane. No pod runs there, so the Deployment's command runs as a process."""

import json

import pytest
import yaml

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import BEARER, BMSC, POOL, SERVICE
from mbms_operator.diameter.transport import Transport
from mbms_operator.kube.client.rest import connect
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.lab.controlplane.cluster import ControlPlane
from mbms_operator.lab.controlplane.helm import locate_helm
from tests.e2e.rig import ORIGIN, Operator, Rig, peer
from tests.manifests import bmsc, manifest
from tests.tools import CLI, ROOT, run, run_async, until

CHART = ROOT / "charts/mbms-operator"
OPTIONS = ("podDisruptionBudget", "networkPolicy", "grafanaDashboard", "lab", "admissionPolicy")


async def helm(rig, *arguments, values=None, **options):
    flags = (f"--kubeconfig={rig.kubeconfig}", f"--namespace={rig.namespace}", *(["--values=-"] if values else []))
    return await run_async(
        locate_helm(), *arguments, *flags, stdin=json.dumps(values), env={"KUBECACHEDIR": str(rig.folder)}, **options
    )


def render(*flags, check=True):
    result = run(locate_helm(), "template", "x", CHART, "--kube-version=1.37.0", *flags, check=check)
    return {body["kind"]: body for body in yaml.safe_load_all(result.stdout) if body} if check else result


@pytest.fixture
async def bare(rig, tmp_path):
    """A cluster that has never seen the CRDs."""
    plane = rig.stack.enter_context(ControlPlane(tmp_path / "plane"))
    plane.start_controllers()
    made = Rig(
        await rig.stack.enter_async_context(connect(str(plane.kubeconfig))), str(plane.kubeconfig), tmp_path, rig.stack
    )
    made.children, made.plane = rig.children, plane
    await made.open()
    return made


async def kubeconfig_of(rig, account):
    token = (await rig.kubectl("create", "token", account)).stdout.strip()
    return rig.plane.write_kubeconfig(rig.folder / f"{account}.kubeconfig", {"token": token})


async def admission_policy_in_force(rig):
    async def finalizer_comes_with_creation():
        # The API server refuses for a few seconds, until its admission has read the new CRD.
        body = json.dumps(manifest("MbmsBearer"))
        created = await rig.kubectl("create", "--dry-run=server", "-o=json", "-f-", stdin=body, check=False)
        return created.stdout and json.loads(created.stdout)["metadata"].get("finalizers") == [FINALIZER]

    await until(finalizer_comes_with_creation)


async def run_the_deployment(rig):
    pod = json.loads((await rig.kubectl("get", "deployment", "mbms-operator", "-o=json")).stdout)["spec"]["template"][
        "spec"
    ]
    env = {"KUBECONFIG": str(await kubeconfig_of(rig, pod["serviceAccountName"]))}
    return rig.spawn(*CLI, *pod["containers"][0]["args"], "--listen=127.0.0.1:0", env=env, kind=Operator)


@pytest.mark.own_plane
async def test_install_run_upgrade_uninstall_and_reinstall(bare):
    rig, authority = bare, CertificateAuthority()
    await rig.kubectl("label", "namespace", rig.namespace, "pod-security.kubernetes.io/warn=restricted")
    lab = await rig.start_lab(
        {"advertisedAddresses": ["192.0.2.10"]},
        transport=Transport.TLS,
        credentials=authority.issue("bmsc.epc.example.net"),
    )
    await rig.put_secret("mb2c", authority.issue(ORIGIN))
    spec = bmsc(peers=[peer(lab.address.port, transport="TLS")], tls={"secretName": "mb2c"}, allowedNamespaces={})[
        "spec"
    ]
    values = {"bmsc": {"enabled": True, "spec": spec}, "rbac": {"secretNames": ["mb2c"]}}
    installed = await helm(
        rig, "install", "mbms-operator", CHART, values=values | {name: {"enabled": True} for name in OPTIONS}
    )
    assert "PodSecurity" not in installed.stderr
    unsafe = await rig.kubectl("create", "deployment", "unsafe", "--image=none", "--dry-run=server")
    assert "PodSecurity" in unsafe.stderr

    if "mutatingadmissionpolicies" in (await rig.kubectl("api-resources", "-o=name")).stdout:
        await admission_policy_in_force(rig)
    operators = [await run_the_deployment(rig)]
    await rig.create(POOL, "p", {"size": 1})
    await rig.add_bearer("x", pool="p", userPlane={"service": {}})
    first = await rig.on_air("x")
    lab.server.restart()
    flow = await rig.on_air("x", unlike=first)
    await rig.reaches("x", "Published", type="ServiceReady")
    await rig.has_event("x", "Restored")
    await rig.has_event("default", "BmscRestarted", BMSC)

    await helm(rig, "upgrade", "mbms-operator", CHART, values=values | {"leaseDuration": "5s"})
    operators.append(await run_the_deployment(rig))
    await until(operators[1].is_ready)
    operators[0].process.terminate()
    await rig.edit("x", area={"serviceAreas": [2]})
    assert await rig.on_air("x") is flow
    await until(lambda: operators[1].said("Connected to"))
    operators[1].process.terminate()
    await until(lambda: not any(operator.is_running for operator in operators))

    await helm(rig, "uninstall", "mbms-operator", "--wait", "--timeout=60s")
    kept = [await rig.get(name, kind) for name, kind in (("x", BEARER), ("p", POOL), ("default", BMSC))]
    assert not any("deletionTimestamp" in body["metadata"] for body in kept)
    await helm(rig, "install", "mbms-operator", CHART, values=values)
    operators.append(await run_the_deployment(rig))
    await rig.edit("x", area={"serviceAreas": [3]})
    assert await rig.on_air("x") is flow
    await rig.kubectl("delete", "mbms", "--all", "--timeout=60s")

    async def lease_is_gone():
        return not await rig.holder()

    await until(lease_is_gone)
    assert (lab.core.leases, await rig.get("x", SERVICE), [operator.said("forbidden") for operator in operators]) == (
        {},
        None,
        [False] * 3,
    )


@pytest.mark.own_plane
async def test_tenants_get_their_roles_and_the_operator_no_more_than_it_needs(bare):
    rig = bare
    await helm(rig, "install", "mbms-operator", CHART, "--set=userPlaneServices.enabled=false")
    await rig.add_bearer("x", userPlane={"service": {}})
    await rig.kubectl("create", "serviceaccount", "tenant")
    await rig.kubectl(
        "create", "rolebinding", "tenant", "--clusterrole=admin", f"--serviceaccount={rig.namespace}:tenant"
    )

    async def may(account, *request):
        answer = await rig.kubectl(
            "auth", "can-i", *request, f"--as=system:serviceaccount:{rig.namespace}:{account}", check=False
        )
        return answer.stdout.strip() == "yes"

    await until(lambda: may("tenant", "create", "mbmsbearers"))
    assert await may("tenant", "patch", "tmgipools", "--subresource=scale")
    assert not await may("tenant", "patch", "mbmsbearers", "--subresource=status")
    for request in ("list secrets", "get secrets --namespace=default", "get configmaps", "delete mbmsbearers"):
        assert not await may("mbms-operator", *request.split())

    await rig.start_lab()
    await rig.add_bmsc()
    operator = await run_the_deployment(rig)
    await rig.on_air("x")
    await rig.reaches("x", "ServicesDisabled", type="ServiceReady")
    seen = await rig.cli("status", "-n", rig.namespace, "-o", "json", kubeconfig=await kubeconfig_of(rig, "tenant"))
    (visible,) = json.loads(seen.stdout)["bmscs"]
    assert [lease["state"] for lease in json.loads(seen.stdout)["leases"]] == ["NotVisible"]
    tree = await rig.cli("status", "-n", rig.namespace, kubeconfig=await kubeconfig_of(rig, "tenant"))
    assert tree.stdout.startswith("You may not read the Lease mbms-operator-default")
    assert (visible["reason"], visible["bearers"][0]["ready"], operator.said("forbidden")) == (
        "NotVisible",
        True,
        False,
    )


async def test_helm_waits_for_the_air_and_fails_on_stalled(rig):
    await rig.start({"serviceAreas": [401, 402]})
    chart = ROOT / "examples/gitops/helm"
    await helm(rig, "install", "good", chart, "--wait", "--timeout=60s")
    assert len(rig.lab.core.flows()) == 2
    failed = await helm(
        rig, "install", "bad", chart, "--wait", "--timeout=8s", "--set=groups.ambulance.serviceAreas={9}", check=False
    )
    assert (failed.returncode, "bad-ambulance" in failed.stderr, "Failed" in failed.stderr) == (1, True, True), (
        failed.stderr
    )
    assert (
        await rig.kubectl("wait", "--for=condition=Ready", "bearer/bad-ambulance", "--timeout=1s", check=False)
    ).returncode == 1


@pytest.mark.parametrize(
    "wrong", ["replicas=3", "image.tags=1", "leaseDuration=15", "log.format=xml", "bmsc.enabled=true"]
)
def test_the_values_schema_is_strict(wrong):
    assert "schema" in render(f"--set={wrong}", check=False).stderr


def test_the_monitoring_objects_are_whole_and_the_policy_needs_its_api():
    found = render(
        *(
            f"--set={name}.enabled=true"
            for name in ("serviceMonitor", "prometheusRule", "grafanaDashboard", "admissionPolicy")
        )
    )
    assert (
        found["ServiceMonitor"]["spec"]["selector"]["matchLabels"].items()
        <= found["Service"]["metadata"]["labels"].items()
    )
    assert found["PrometheusRule"]["spec"]["groups"][0]["rules"][0]["annotations"]["runbook_url"].startswith(
        "docs/monitoring.md#"
    )
    assert json.loads(found["ConfigMap"]["data"]["mbms-operator.json"])["panels"]
    assert "MutatingAdmissionPolicy" not in found


def test_the_admission_policy_comes_only_on_request():
    served = "--api-versions=admissionregistration.k8s.io/v1/MutatingAdmissionPolicy"
    assert "MutatingAdmissionPolicy" not in render(served)
    assert "MutatingAdmissionPolicy" in render(served, "--set=admissionPolicy.enabled=true")


def test_the_network_policy_keeps_other_pods_from_the_labs_diameter_port():
    policy = render("--set=lab.enabled=true,networkPolicy.enabled=true")["NetworkPolicy"]["spec"]
    diameter, media = policy["ingress"]
    components = [
        it["matchLabels"]["app.kubernetes.io/component"]
        for it in (policy["podSelector"], diameter["from"][0]["podSelector"])
    ]
    assert (components, media) == (["lab", "operator"], {"ports": [{"protocol": "UDP"}]})


async def test_the_lab_starts_with_the_charts_arguments(rig):
    text = run(
        locate_helm(),
        "template",
        CHART,
        "--kube-version=1.37.0",
        "-s",
        "templates/lab.yaml",
        "--set=lab.enabled=true,lab.settings.release=14",
    ).stdout
    arguments = next(body for body in yaml.safe_load_all(text) if body["kind"] == "Deployment")["spec"]["template"][
        "spec"
    ]["containers"][0]["args"]
    arguments = [argument.replace("$(POD_IPS)", "192.0.2.10") for argument in arguments]
    lab = rig.spawn(*CLI, *arguments, "--listen=127.0.0.1:0", "--control=127.0.0.1:0")
    said = await until(lambda: lab.log.read_text().partition(" is on 127.0.0.1:")[2])
    await rig.add_bmsc(port=int(said.split()[0]))
    rig.start_operator()
    await rig.add_bearer("x")
    assert (await rig.reaches("x"))["userPlane"]["address"] == "192.0.2.10"
    assert "FEC" not in (await rig.status("default", BMSC))["features"]
