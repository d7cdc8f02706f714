"""This module finds the programs of a Kubernetes cluster, or builds them once from pinned Go modules.

`ControlPlane` and the test scripts call `locate`. The Go module in `recipe/` pins every version and checksum, so a
build needs only a Go module proxy, and PyPI if Go itself is missing. A build takes minutes, so its result is cached in
a folder that is named after the Kubernetes version and a digest of go.sum.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import filelock
import platformdirs

ETCD = "etcd"
API_SERVER = "kube-apiserver"
CONTROLLER_MANAGER = "kube-controller-manager"

_RECIPE = Path(__file__).with_name("recipe")
_PACKAGES = {
    ETCD: "go.etcd.io/etcd/server/v3",
    "coredns": "./dns",
    **{
        name: f"k8s.io/kubernetes/cmd/{name}"
        for name in (API_SERVER, CONTROLLER_MANAGER, "kube-scheduler", "kubelet", "kube-proxy")
    },
}
PROGRAMS = tuple(_PACKAGES)
_OLDEST_GO = (1, 26)
_GO_PACKAGE = "go-bin==1.26.6"
"""This PyPI package supplies Go when the PATH has none that is recent enough."""
_PROGRESS_INTERVAL = 15.0
"""A running build reports its progress at this interval, in seconds."""

Progress = Callable[[str], None]
"""Such a function shows the user one line about a build."""


class ToolError(Exception):
    """A program cannot be found, built or started. The message is written for the user."""


def say(line: str) -> None:
    """Print a line of progress to standard error, because scripts read paths from standard output."""
    print(line, file=sys.stderr, flush=True)


def cache_folder() -> Path:
    """Return where built programs are kept: in MBMS_CACHE_DIR, or else in the user's cache folder."""
    return Path(os.environ.get("MBMS_CACHE_DIR") or platformdirs.user_cache_path("mbms-operator"))


def kubernetes_version(recipe: Path = _RECIPE) -> str:
    """Return the Kubernetes version that the recipe's go.mod pins, in the form v1.2.3."""
    match = re.search(r"^\s*k8s\.io/kubernetes (v[\d.]+)", (recipe / "go.mod").read_text(), re.MULTILINE)
    assert match
    return match[1]


def locate(name: str, progress: Progress = say) -> Path:
    """Return the program from KUBEBUILDER_ASSETS if it is there, or else from the cache, building it if need be.

    If that variable is set, its folder must hold etcd and the API server. Raises ToolError.
    """
    if assets := os.environ.get("KUBEBUILDER_ASSETS"):
        if supplied := shutil.which(name, path=assets):
            return Path(supplied).absolute()
        if name in (ETCD, API_SERVER):
            raise ToolError(
                f"KUBEBUILDER_ASSETS is {assets}, which has no {name}. Correct it, or unset it to build one."
            )
    return build_from(_RECIPE, name, _PACKAGES[name], progress)


def build_from(recipe: Path, name: str, package: str, progress: Progress = say) -> Path:
    """Return the cached program, after building it from the Go module in `recipe` if there is none."""
    version = kubernetes_version(recipe)
    digest = hashlib.sha256((recipe / "go.sum").read_bytes()).hexdigest()[:8]
    major, minor, _ = version[1:].split(".")
    # Without these linker flags, the API server reports v0.0.0-master, which fails a chart's kubeVersion check.
    stamps = {"gitVersion": version, "gitMajor": major, "gitMinor": minor}
    flags = " ".join(["-s -w", *(f"-X k8s.io/component-base/version.{key}={value}" for key, value in stamps.items())])
    target = cache_folder() / f"controlplane-{version}-{digest}" / name
    return build_once(target, lambda output: ["build", "-ldflags", flags, "-o", str(output), package], progress, recipe)


def build_once(
    target: Path, arguments: Callable[[Path], list[str]], progress: Progress = say, source: Path = _RECIPE
) -> Path:
    """Return `target`, after running Go in `source` to build it if it does not exist.

    `arguments` gets the path to write to, and returns Go's arguments. The program is built in another folder and then
    moved, so an interrupted build leaves no `target`. A lock lets only one process build at a time.
    """
    if target.exists():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(cache_folder() / "build.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        progress(f"Waiting for another build in {cache_folder()}")
        lock.acquire()
    try:
        if not target.exists():  # Another process may have built it while we waited for the lock.
            unfinished = target.parent / "unfinished" / target.name
            unfinished.parent.mkdir(exist_ok=True)
            _run_go([find_go(progress), *arguments(unfinished)], source, unfinished, progress)
            unfinished.replace(target)
    finally:
        lock.release()
    return target


def _run_go(command: list[str], source: Path, output: Path, progress: Progress) -> None:
    """Run one build, with its log beside `output`, and report its progress. Raises ToolError if it fails."""
    name = output.name
    log = output.with_suffix(".log")
    progress(f"Building {name} into {output.parent.parent}. This happens once, and takes minutes.")
    env = {**os.environ, "CGO_ENABLED": "0", "GOWORK": "off", "GOBIN": str(output.parent)}
    # With -v, Go logs a line for each package that it compiles, and the progress report counts those lines.
    env["GOFLAGS"] = f"{env.get('GOFLAGS', '')} -buildvcs=false -v"
    began = time.monotonic()
    with log.open("wb") as sink, subprocess.Popen(command, cwd=source, env=env, stdout=sink, stderr=sink) as go:
        try:
            while not _wait_for_exit(go, _PROGRESS_INTERVAL):
                lines = log.read_text(errors="replace").splitlines()
                fetched = sum(line.startswith("go: downloading") for line in lines)
                compiled = len(lines) - fetched
                elapsed = time.monotonic() - began
                progress(f"  {name}: {elapsed:.0f}s, {fetched} modules fetched, {compiled} packages compiled")
        finally:
            go.kill()
    if go.returncode:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-10:])
        raise ToolError(f"Building {name} failed. It needs a Go module proxy; the whole log is {log}.\n{tail}")
    progress(f"Built {name} in {time.monotonic() - began:.0f}s")


def _wait_for_exit(process: subprocess.Popen[bytes], seconds: float) -> bool:
    """Return whether the process ended within that time."""
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def find_go(progress: Progress = say) -> str:
    """Return a recent `go` from the PATH, or else from a virtual environment in the cache, which is made if need be."""
    venv = cache_folder() / _GO_PACKAGE.replace("==", "-")
    for go in (shutil.which("go"), shutil.which("go", path=venv / "bin")):
        if go and _is_recent(go):
            return go
    oldest = ".".join(map(str, _OLDEST_GO))
    progress(f"There is no Go {oldest} or later on the PATH. Installing {_GO_PACKAGE} from PyPI.")
    create_venv = [sys.executable, "-m", "venv", str(venv)]
    install_go = [str(venv / "bin/pip"), "install", _GO_PACKAGE]
    for command in (create_venv, install_go):
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            output = result.stdout + result.stderr
            raise ToolError(f"Cannot install Go. Put it on the PATH yourself.\n{output[-800:]}")
    return str(venv / "bin/go")


def _is_recent(go: str) -> bool:
    output = subprocess.run([go, "version"], capture_output=True, text=True, check=False).stdout
    match = re.search(r"go(\d+)\.(\d+)", output)
    return bool(match and (int(match[1]), int(match[2])) >= _OLDEST_GO)
