"""Real Flux controllers, as processes, sync the example onto the operator in its pods.

Flux's helm-controller is not among them, so Helm installs what the example's HelmRelease describes.
"""

import contextlib
import json
import shutil

import yaml

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.kube.client.rest import find
from mbms_operator.lab.processes import ChildProcess, free_ports
from mbms_operator.reconcile.conditions import condition
from tests.flux.git_server import serve_git
from tests.flux.programs import CONTROLLERS, FOLDER
from tests.pods.cluster import PATIENCE
from tests.tools import ROOT, run, tool, until

RELEASE, KUSTOMIZATION = yaml.safe_load_all((ROOT / "examples/gitops/flux/sync.yaml").read_text())
PATROL = BEARER.path(ObjectKey(KUSTOMIZATION["spec"]["targetNamespace"], "city-patrol"))


@contextlib.asynccontextmanager
async def flux(cluster):
    await cluster.add_namespace("flux-system")
    for name in CONTROLLERS:
        await cluster.sh(f"kubectl apply --server-side -f {FOLDER / name}.yaml")
    await cluster.sh("kubectl wait --for=condition=Established crds --all")
    (artifacts := cluster.folder / "artifacts").mkdir()
    address = f"127.0.0.1:{free_ports(1)[0]}"
    storage = [f"--storage-path={artifacts}", f"--storage-addr={address}", f"--storage-adv-addr={address}"]
    children = [
        ChildProcess(
            [FOLDER / name, "--metrics-addr=0", "--health-addr=0", *flags], cluster.folder / f"{name}.log", cluster.env
        )
        for name, flags in zip(CONTROLLERS, (storage, []), strict=True)
    ]
    try:
        yield
    finally:
        for child in children:
            child.kill()
            print(child.log_tail(30))


def commit(repository):
    git = (tool("git"), "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.org")
    run(*git, "add", "--all")
    run(*git, "commit", "--message=Change the bearers")
    return run(*git, "rev-parse", "HEAD").stdout.strip()


async def verdict_on(cluster, revision):
    """The Kustomization's Ready condition, once it is settled for that commit."""
    status = None

    async def settled():
        nonlocal status
        path = f"/apis/{KUSTOMIZATION['apiVersion']}/namespaces/flux-system/kustomizations/bearers"
        status = (await cluster.client.call("GET", path)).get("status", {})
        ready = condition(status, "Ready")
        if ready.get("status") == "True":
            return revision in status["lastAppliedRevision"] and ready
        return ready.get("status") == "False" and revision in status.get("lastAttemptedRevision", "") and ready

    return await until(settled, lambda: status, PATIENCE)


async def test_flux_syncs_the_example_fails_early_on_stalled_and_prunes(bare):
    cluster, repository = bare, bare.folder / "platform"
    shutil.copytree(ROOT / "examples", repository / "examples")
    run(tool("git"), "init", "--initial-branch=main", repository)
    manifests, revision, spec = (
        repository / KUSTOMIZATION["spec"]["path"] / "police.yaml",
        commit(repository),
        RELEASE["spec"],
    )
    pool, bearer = yaml.safe_load_all(manifests.read_text())
    async with flux(cluster), serve_git(repository) as url:
        source = {
            "apiVersion": "source.toolkit.fluxcd.io/v1",
            "kind": "GitRepository",
            "metadata": {"name": "platform", "namespace": "flux-system"},
            "spec": {"url": url, "ref": {"branch": "main"}, "interval": "1s"},
        }
        install = (
            f"helm install {spec['releaseName']} {spec['chart']['spec']['chart']} -n {spec['targetNamespace']} -f -"
        )
        await cluster.sh(install, stdin=json.dumps(spec["values"]))
        await cluster.sh("kubectl apply -f -", stdin=yaml.safe_dump_all([source, KUSTOMIZATION]))
        assert (await verdict_on(cluster, revision))["status"] == "True"
        status = (await find(cluster.client, PATROL))["status"]
        assert list(await cluster.on_air()) == [(status["tmgi"], status["flowId"], status["userPlane"]["port"])]

        bearer["spec"]["qos"]["qci"] = 66
        await cluster.lab("PATCH", "/settings", {"qcis": [65]})
        manifests.write_text(yaml.safe_dump_all([pool, bearer]))
        failed = await verdict_on(cluster, commit(repository))
        assert (failed["reason"], "failed early due to stalled resources" in failed["message"]) == (
            "HealthCheckFailed",
            True,
        )
        assert "city-patrol" in failed["message"]

        manifests.write_text(yaml.safe_dump(pool))
        assert (await verdict_on(cluster, commit(repository)))["status"] == "True"

        async def is_pruned():
            return not await find(cluster.client, PATROL)

        await until(is_pruned)
        assert await cluster.on_air() == {}
