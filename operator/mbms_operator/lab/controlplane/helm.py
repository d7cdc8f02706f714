"""This module finds or builds Helm 4, with which the tests install the chart."""

import shutil
import subprocess
from pathlib import Path

from mbms_operator.lab.controlplane.binaries import build_once, cache_folder

_VERSION = "v4.3.2"


def locate_helm() -> Path:
    """Return the `helm` on the PATH if it is Helm 4. Otherwise return a pinned version, which is built once."""
    if installed := shutil.which("helm"):
        version = subprocess.run([installed, "version", "--short"], capture_output=True, text=True, check=False).stdout
        if version.startswith("v4"):
            return Path(installed)
    target = cache_folder() / f"helm-{_VERSION}" / "helm"
    # `go install` takes no output path. It writes to GOBIN, which `build_once` sets.
    return build_once(target, lambda _: ["install", f"helm.sh/helm/v4/cmd/helm@{_VERSION}"])
