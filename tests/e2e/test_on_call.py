"""What `status` and `report` give a person on call."""

import asyncio
import base64
import json
import os
import subprocess
import tarfile

import pytest
import yaml

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL
from mbms_operator.lab.certificates import CertificateAuthority
from tests.e2e.rig import ORIGIN, peer
from tests.e2e.test_chart import kubeconfig_of
from tests.tools import CLI, run_async, tool


async def test_status_puts_what_is_wrong_first_and_folds_the_rest(rig):
    lab = await rig.start_lab({"serviceAreas": [1]})
    await rig.add_bmsc(peers=[peer(lab.address.port), peer(1)])
    rig.start_operator()
    await rig.create(POOL, "unused", {"size": 1})
    await rig.create(
        LINEUP, "l", {"selector": {"matchExpressions": [{"key": "team", "operator": "In", "values": ["fire"]}]}}
    )
    await asyncio.gather(*(rig.add_bearer(f"good-{number}") for number in range(40)))
    await rig.settled(40)
    before = await rig.on_air("good-1")
    lab.server.restart()
    await rig.on_air("good-1", unlike=before)
    await rig.settled(40)
    await asyncio.gather(*(rig.add_bearer(f"bad-{number}", [9]) for number in range(25)))
    await rig.client.call("PATCH", rig.path("good-7"), {"metadata": {"labels": {"team": "fire"}}})
    for number in range(25):
        await rig.reaches(f"bad-{number}", "UnknownServiceArea")

    async def status(*flags, **options):
        return (await rig.cli("status", "-n", rig.namespace, *flags, **options)).stdout

    said = await status()
    lines = said.splitlines()
    assert lines[0] == "1 Bmsc, 1 pool, 1 lineup, 65 bearers (40 on air, and 25 off air that should be on). 2 problems."
    assert (lines[3].startswith("PeerDown: Peer 127.0.0.1:1 is down: cannot connect"), len(lines) < 45) == (True, True)
    for text in ("and 5 more", "BmscRestarted at ", ": 40 bearers, now over", "65 MbmsBearers: 40 Active, 25 Failed"):
        assert text in said
    assert "selects team in (fire)" in said

    problems = await status("--problems")
    assert (problems.count("off air since"), "good-" in problems, "unused" in problems) == (25, False, False)
    everything = await status("--all")
    assert all(f"/good-{number}  Ready" in everything for number in range(40))
    for flags in (["-l", "team in (fire)"], ["good-7"], ["bearer/good-7"], [f"{rig.namespace}/good-7"]):
        one = await status(*flags)
        assert (one.count("MbmsBearer"), "/good-7  Ready" in one, "unused" in one) == (1, True, False)
    missing = await rig.cli("status", "no-such", check=False)
    assert (missing.returncode, missing.stderr) == (1, "error: there is no MbmsBearer no-such\n")

    as_yaml = yaml.safe_load(await status("-o", "yaml"))
    assert as_yaml == json.loads(await status("-o", "json"))
    assert json.loads(await status("--problems", "-o", "json")) == {"problems": as_yaml["problems"]}

    env = {"KUBECONFIG": rig.kubeconfig}
    offered = await run_async(tool("kubectl_complete-mbms"), "retry", "-n", rig.namespace, "good-3", env=env)
    assert offered.stdout.split() == ["good-3", *(f"good-{number}" for number in range(30, 40)), ":4"]


async def test_a_closed_pipe_ends_status_quietly(rig):
    await rig.add_bearer("x")
    for flags in (["-o", "tree"], ["-o", "json"], ["-o", "yaml"], ["--watch"]):
        reading_end, writing_end = os.pipe()
        os.close(reading_end)
        env = os.environ | {"KUBECONFIG": rig.kubeconfig}
        with os.fdopen(writing_end, "w") as closed_pipe:
            result = subprocess.run(
                [*CLI, "status", *flags], stdout=closed_pipe, stderr=subprocess.PIPE, env=env, timeout=60
            )
        assert (result.returncode, result.stderr) == (0, b"")


def unpack(path):
    with tarfile.open(path) as archive:
        return {member.name.removeprefix("mbms-report/"): archive.extractfile(member).read() for member in archive}


@pytest.mark.own_plane
async def test_a_report_has_objects_and_events_and_no_secret_and_says_what_it_lacks(rig, plane):
    rig.plane = plane
    credentials = CertificateAuthority().issue(ORIGIN)
    await rig.put_secret("mb2c", credentials)
    await rig.start(tls={"secretName": "mb2c"})
    await rig.add_bearer("x")
    await rig.client.call("PATCH", rig.path("x"), {"metadata": {"annotations": {"vault/token": "hunter2"}}})
    await rig.has_event("x", "Activated")
    path = rig.folder / "report.tar.gz"
    result = await rig.cli("report", "-o", path)
    files = unpack(path)
    assert path.stat().st_mode & 0o777 == 0o600
    for kind, name in ((BEARER, "x"), (BMSC, "default")):
        assert [body["metadata"]["name"] for body in yaml.safe_load(files[f"objects/{kind.plural}.yaml"])["items"]] == [
            name
        ]
    assert "Activated" in [event["reason"] for event in yaml.safe_load(files["events.yaml"])["items"]]
    assert yaml.safe_load(files["versions.yaml"])["kubernetes"].startswith("v1.")
    assert yaml.safe_load(files["status.yaml"])["summary"]["onAir"] == 1
    assert ("found no pod" in result.stderr, b"found no pod" in files["missing.txt"]) == (True, True)
    whole = b"".join(files.values())
    secrets = (b"hunter2", credentials.key.splitlines()[1], base64.b64encode(credentials.key)[40:80])
    assert [secret for secret in secrets if secret in whole] == []

    await rig.kubectl("create", "serviceaccount", "nobody")
    lacking = await rig.cli("report", "-o", rig.folder / "little.tar.gz", kubeconfig=await kubeconfig_of(rig, "nobody"))
    assert "warning: cannot read mbmsbearers" in lacking.stderr
    assert "versions.yaml" in unpack(rig.folder / "little.tar.gz")
