from tests.tools import ROOT

COMMANDS = {
    "pool.yaml": "kubectl apply -f",
    "bearers.yaml": "kubectl apply -f",
    "lineup.yaml": "kubectl apply -f",
    "dispatcher": "kubectl apply -k",
    "features": "kubectl apply -f",
    "workloads": "kubectl apply -f",
    "gitops/kustomize": "kubectl apply -k",
    "gitops/helm": "helm install --wait talk-groups",
    # These lead to a BM-SC that is not there, so they are not stored.
    "bmsc.yaml": "kubectl apply --dry-run=server -f",
    "carrier": "kubectl apply --dry-run=server -f",
    "two-clusters/east": "kubectl apply --dry-run=server -k",
    "two-clusters/west": "kubectl apply --dry-run=server -k",
    # No controller here would count its use.
    "tenants": "kubectl apply --dry-run=server -f",
}
WITH_THEIR_OWN_KINDS = ("gitops/flux", "gitops/argocd")
BASES = ("two-clusters/base",)


async def test_every_example_runs_as_written(installed):
    files = [str(path.relative_to(ROOT / "examples")) for path in (ROOT / "examples").rglob("*.yaml")]
    assert [name for name in files if not name.startswith((*COMMANDS, *WITH_THEIR_OWN_KINDS, *BASES))] == []
    await installed.sh("\n".join(f"{command} examples/{path}" for path, command in COMMANDS.items()))
    await installed.sh("kubectl wait --for=condition=Ready mbms,pods --all --timeout=2m")
    for bearer in ("fire-north", "alerts", "talk-rescue", "talk-police"):
        await installed.flow(bearer, until_packets=1)
    # Ports are left out, as the V2X example sends to a local one.
    assert sorted(it[:2] for it in (await installed.shown()).values()) == sorted(
        it[:2] for it in await installed.on_air()
    )
