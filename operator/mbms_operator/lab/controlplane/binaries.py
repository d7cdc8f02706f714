"""Finding the programs of a Kubernetes cluster, or building them once from pinned Go modules."""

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

ETCD, API_SERVER, CONTROLLER_MANAGER = "etcd", "kube-apiserver", "kube-controller-manager"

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
_REPORT_EVERY = 15.0

Progress = Callable[[str], None]


class ToolError(Exception):
    pass


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def cache_folder() -> Path:
    return Path(os.environ.get("MBMS_CACHE_DIR") or platformdirs.user_cache_path("mbms-operator"))


def kubernetes_version(recipe: Path = _RECIPE) -> str:
    match = re.search(r"^\s*k8s\.io/kubernetes (v[\d.]+)", (recipe / "go.mod").read_text(), re.MULTILINE)
    assert match
    return match[1]


def locate(name: str, progress: Progress = say) -> Path:
    """The user's own binary, else the cached one, else a new build."""
    assets = os.environ.get("KUBEBUILDER_ASSETS")
    if assets and (own := shutil.which(name, path=assets)):
        return Path(own).absolute()
    if assets and name in (ETCD, API_SERVER):
        raise ToolError(f"KUBEBUILDER_ASSETS is {assets}, which has no {name}. Correct it, or unset it to build one.")
    return build_from(_RECIPE, name, _PACKAGES[name], progress)


def build_from(recipe: Path, name: str, package: str, progress: Progress = say) -> Path:
    """Return the cached program, after building it from the Go module in `recipe` if there is none."""
    version = kubernetes_version(recipe)
    digest = hashlib.sha256((recipe / "go.sum").read_bytes()).hexdigest()[:8]
    major, minor, _ = version[1:].split(".")
    # Unstamped, the API server reports v0.0.0-master, which fails a chart's kubeVersion check.
    stamps = {"gitVersion": version, "gitMajor": major, "gitMinor": minor}
    flags = " ".join(["-s -w", *(f"-X k8s.io/component-base/version.{key}={value}" for key, value in stamps.items())])
    target = cache_folder() / f"controlplane-{version}-{digest}" / name
    return build_once(target, lambda output: ["build", "-ldflags", flags, "-o", str(output), package], progress, recipe)


def build_once(
    target: Path, arguments: Callable[[Path], list[str]], progress: Progress = say, source: Path = _RECIPE
) -> Path:
    """Run Go unless `target` exists. It appears only when it is whole."""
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
        if not target.exists():
            unfinished = target.parent / "unfinished" / target.name
            unfinished.parent.mkdir(exist_ok=True)
            _run_go([find_go(progress), *arguments(unfinished)], source, unfinished, progress)
            unfinished.replace(target)
    finally:
        lock.release()
    return target


def _run_go(command: list[str], source: Path, output: Path, progress: Progress) -> None:
    name, log = output.name, output.with_suffix(".log")
    progress(f"Building {name} into {output.parent.parent}. This happens once, and takes minutes.")
    env = {**os.environ, "CGO_ENABLED": "0", "GOWORK": "off", "GOBIN": str(output.parent)}
    env["GOFLAGS"] = f"{env.get('GOFLAGS', '')} -buildvcs=false -v"
    began = time.monotonic()
    with log.open("wb") as sink, subprocess.Popen(command, cwd=source, env=env, stdout=sink, stderr=sink) as go:
        try:
            while not _has_ended(go):
                lines = log.read_text(errors="replace").splitlines()
                fetched = sum(line.startswith("go: downloading") for line in lines)
                elapsed = time.monotonic() - began
                progress(
                    f"  {name}: {elapsed:.0f}s, {fetched} modules fetched, {len(lines) - fetched} packages compiled"
                )
        finally:
            go.kill()
    if go.returncode:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-10:])
        raise ToolError(f"Building {name} failed. It needs a Go module proxy; the whole log is {log}.\n{tail}")
    progress(f"Built {name} in {time.monotonic() - began:.0f}s")


def _has_ended(process: subprocess.Popen[bytes]) -> bool:
    try:
        process.wait(_REPORT_EVERY)
    except subprocess.TimeoutExpired:
        return False
    return True


def find_go(progress: Progress = say) -> str:
    environment = cache_folder() / _GO_PACKAGE.replace("==", "-")
    for go in (shutil.which("go"), shutil.which("go", path=environment / "bin")):
        if go and _is_recent(go):
            return go
    progress(
        f"There is no Go {'.'.join(map(str, _OLDEST_GO))} or later on the PATH. Installing {_GO_PACKAGE} from PyPI."
    )
    steps = ([sys.executable, "-m", "venv", str(environment)], [str(environment / "bin/pip"), "install", _GO_PACKAGE])
    for step in steps:
        result = subprocess.run(step, capture_output=True, text=True, check=False)
        if result.returncode:
            raise ToolError(
                f"Cannot install Go. Put it on the PATH yourself.\n{(result.stdout + result.stderr)[-800:]}"
            )
    return str(environment / "bin/go")


def _is_recent(go: str) -> bool:
    said = subprocess.run([go, "version"], capture_output=True, text=True, check=False).stdout
    match = re.search(r"go(\d+)\.(\d+)", said)
    return bool(match and (int(match[1]), int(match[2])) >= _OLDEST_GO)
