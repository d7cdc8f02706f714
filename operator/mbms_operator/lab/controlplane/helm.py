"""Helm 4, for testing the chart."""

import shutil
import subprocess
from pathlib import Path

from mbms_operator.lab.controlplane.binaries import build_once, cache_folder

_VERSION = "v4.3.2"


def locate_helm() -> Path:
    """The one on the PATH if that is Helm 4, else one that is built once."""
    if own := shutil.which("helm"):
        said = subprocess.run([own, "version", "--short"], capture_output=True, text=True, check=False).stdout
        if said.startswith("v4"):
            return Path(own)
    target = cache_folder() / f"helm-{_VERSION}" / "helm"
    return build_once(target, lambda _: ["install", f"helm.sh/helm/v4/cmd/helm@{_VERSION}"])
