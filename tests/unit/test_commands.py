"""Bad input to the commands, and finding or building tools."""

import os
import shlex
import sys
import zipfile
from pathlib import Path

import pytest

from mbms_operator.api.common import LabelSelector
from mbms_operator.cli.status.findings import is_still_interrupted
from mbms_operator.lab.controlplane import binaries
from tests.tools import CLI, ROOT, run, tool


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run --listen 8080", "--listen: '8080' is not HOST:PORT"),
        ("run --lease-duration 15", "--lease-duration: '15' is no duration"),
        ("run --bmsc-selector a=b=c", "is no label selector"),
        ("run --pcap /nonexistent/trace", "--pcap: cannot write"),
        ("run", "cannot log in to Kubernetes with /nonexistent"),
        ("status", "cannot log in to Kubernetes"),
        ("status -l a=b=c", "--selector: 'a=b=c' is no label selector"),
        ("report -o README.md", "README.md exists already"),
        ("completion csh", "'csh' is not one of"),
        ("lab --set release=13", "release: Input should be 12, 14 or 18"),
        ("lab --advertise 192.0.2.1,lab", "--advertise: 'lab' does not appear to be an IPv4 or IPv6 address"),
        ("send x --test-pattern --http 8080", "--http: '8080' is not HOST:PORT"),
        ("lab --transport tls", "TLS needs --tls-dir"),
        ("send x --dscp 64", "--dscp: '64' is neither a number from 0 to 63 nor a name"),
        ("listen Fire --area 1", "nor the name of a bearer"),
        ("send x --listen :1 --test-pattern", "either --listen or --test-pattern"),
        ("send", "either BEARER or --lineup"),
        ("send --lineup l --listen :1", "--lineup takes its streams from the bearers"),
        ("send --lineup l --intake-address here", "--intake-address: 'here' does not appear to be"),
        ("send x --test-pattern --group 192.0.2.1:1", "is no multicast address"),
        ("send x --test-pattern --tls-dir /nonexistent", "cannot read /nonexistent/ca.crt"),
        ("send x --group 233.252.0.1:1", "either --listen or --test-pattern"),
        ("send x --test-pattern --source [::1]:1", "are of different IP versions"),
        ("send x --source here:1", "--source: 'here' does not appear to be"),
        ("probe examples/pool.yaml", "holds no Bmsc"),
        ("probe examples/bmsc.yaml --exercise 65536", "Invalid value for '--exercise'"),
        ("probe examples/bmsc.yaml --exercise 1 --bitrate 3x", "--bitrate: must be from 1 to"),
        ("lab --set frontError=3002", "frontError needs front"),
        ("send x --test-pattern --dtls-renewal 5", "--dtls-renewal: '5' is no duration"),
        ("demo", "KUBEBUILDER_ASSETS is /nonexistent, which has no etcd"),
    ],
)
def test_bad_input_gets_a_clear_error(arguments, said):
    result = run(
        *CLI,
        *arguments.split(),
        check=False,
        cwd=ROOT,
        env=dict.fromkeys(("KUBECONFIG", "KUBEBUILDER_ASSETS"), "/nonexistent"),
    )
    assert (result.returncode in (1, 2), said in result.stderr, "Traceback" in result.stderr) == (True, True, False), (
        result.stderr
    )


@pytest.mark.parametrize(
    ("text", "matches"),
    [("a=1", True), ("a==2", False), ("a!=2,b", True), ("!b", False), ("a in (1, 2), c notin (3)", True), ("c", False)],
)
def test_label_selectors_read_as_in_kubectl(text, matches):
    assert LabelSelector.parse(text).matches({"a": "1", "b": ""}) is matches


def test_help_has_a_short_flag_and_whole_summaries_on_a_narrow_terminal():
    said = run(*CLI, "-h", env={"COLUMNS": "50"}).stdout
    commands = " ".join(said.partition("Commands:")[2].split())
    assert ("..." in commands, "status Show what is wrong, and the state of each object." in commands) == (False, True)
    assert "--problems" in run(*CLI, "status", "-h").stdout


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        (["re"], ["retry", "reset", "report"]),
        (["status", "--pro"], ["--problems"]),
        (["status", "-o", ""], ["tree", "json", "yaml"]),
        (["retry", ""], []),
    ],
)
def test_bash_and_kubectl_complete_the_command(words, offered):
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "KUBECONFIG": "/nonexistent"}
    script = f"""
        source <(mbms-operator completion bash)
        COMP_WORDS=(mbms-operator {shlex.join(words)}) COMP_CWORD={len(words)}
        $(complete -p mbms-operator | grep -o '_mbms\\S*') mbms-operator
        echo "${{COMPREPLY[@]}}"
    """
    by_bash = run("bash", "-c", script, env=env)
    assert (by_bash.stdout.split(), by_bash.stderr) == (offered, "")
    assert run(tool("kubectl"), "__complete", "mbms", *words, env=env).stdout.split()[:-1] == offered


def test_own_binaries_come_first_and_a_build_happens_once_and_only_whole(tmp_path, monkeypatch):
    def program(name, script):
        (path := tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    program("etcd", "")
    go = 'if [ "$1" = version ]; then echo go1.26.0; else echo built >>"$5"; exit {}; fi'
    for name, value in {"PATH": tmp_path, "KUBEBUILDER_ASSETS": tmp_path, "MBMS_CACHE_DIR": tmp_path / "cache"}.items():
        monkeypatch.setenv(name, str(value))
    assert binaries.locate("etcd") == tmp_path / "etcd"
    program("go", go.format(1))
    with pytest.raises(binaries.ToolError, match="Building kube-controller-manager failed"):
        binaries.locate("kube-controller-manager")
    program("go", go.format(0))
    said = []
    built = {binaries.locate("kube-controller-manager", said.append) for _ in range(2)}
    assert (len(built), built.pop().exists(), [line.split()[0] for line in said]) == (1, True, ["Building", "Built"])


def test_the_wheel_holds_what_the_demo_needs(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={tmp_path}", cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = {name.removeprefix("mbms_operator/") for name in wheel.namelist()}
    assert {"examples/bmsc.yaml", "examples/features/emergency.yaml", "lab/controlplane/recipe/go.sum"} <= names


@pytest.mark.parametrize(
    ("off_air_since", "goes_on"),
    [(None, False), ("2030-01-01T00:59:00Z", True), ("2030-01-01T01:00:00Z", True), ("2030-01-01T02:00:00Z", False)],
)
def test_status_does_not_blame_a_later_outage_on_an_interruption_that_is_over(off_air_since, goes_on):
    bearer = {"lastInterruption": {"time": "2030-01-01T01:00:00Z"}, "offAirSince": off_air_since}
    assert is_still_interrupted(bearer) == goes_on
