"""What a new user does, from a cluster that has never seen the operator."""

import json

from tests.pods.cluster import INSTALL, SYSTEM, documented

UNTIL_COUNTED = (
    """timeout 60 bash -c "until curl -s $LAB/state | grep -q '\\"packets\\": [1-9]'; do sleep 0.1; done"\n"""
)


async def test_the_first_apply_after_a_plain_install_succeeds(bare):
    # Admission takes up what was installed with a delay, so every moment until the operator runs is tried.
    await bare.sh(f"""
{INSTALL}
kubectl apply -f examples/pool.yaml -f examples/bearers.yaml
until kubectl wait -n {SYSTEM} --for=condition=Available deployment/mbms-operator --timeout=0; do
    kubectl create --dry-run=server -f examples/features/cells.yaml
done
""")
    await bare.sh("kubectl wait --for=condition=Ready bearers --all --timeout=3m")
    assert len(await bare.shown()) == 3


async def test_the_quick_start_as_written(bare):
    steps = documented("quick-start.md")
    steps["Send media"] += UNTIL_COUNTED
    said = (await bare.sh("".join(steps.values()))).stdout
    assert "medics  Ready  Active" in said
    assert "Lease" not in said
    assert (await bare.lab())["tmgis"] == []


async def test_each_pod_runs_as_its_own_user_and_group_and_logs_no_noise(installed):
    pods = await installed.pods(SYSTEM)
    assert [pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods] == [0, 0, 0]
    for pod in pods:
        target = f"-n {SYSTEM} {pod['metadata']['name']}"
        assert (await installed.sh(f"kubectl exec {target} -- sh -c 'id -u; id -G'")).stdout.split() == ["65532"] * 2
        lines = [json.loads(line) for line in (await installed.sh(f"kubectl logs {target}")).stdout.splitlines()]
        assert lines
        assert [it for it in lines if it["level"] == "error" or "None" in it["message"]] == []
        assert [it for it in lines if "ended" in it["message"] and "example.org" not in it["message"]] == []


async def test_the_image_has_a_group_of_its_own_where_a_pod_names_none(installed):
    (lab,) = await installed.pods(SYSTEM, "lab")
    (container,) = lab["spec"]["containers"]
    spec = {
        "restartPolicy": "Never",
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [{key: container[key] for key in ("name", "image", "securityContext")} | {"command": ["id"]}],
    }
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "who"}, "spec": spec}
    await installed.sh("kubectl apply -f -", stdin=json.dumps(pod))
    await installed.sh("kubectl wait --for=jsonpath='{.status.phase}'=Succeeded pod/who --timeout=2m")
    assert "gid=65532" in (await installed.sh("kubectl logs who")).stdout
