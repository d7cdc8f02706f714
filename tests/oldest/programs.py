"""Programs of the oldest Kubernetes that the chart claims. Each is built once, from the pinned Go modules."""

import hashlib
import sys
from pathlib import Path

from mbms_operator.lab.controlplane.binaries import API_SERVER, ETCD, build_from, locate

RECIPE = Path(__file__).with_name("recipe")


def assets():
    """A folder for KUBEBUILDER_ASSETS. That API server runs on the newer etcd."""
    folder = build_from(RECIPE, API_SERVER, f"k8s.io/kubernetes/cmd/{API_SERVER}").parent
    etcd = locate(ETCD).resolve()
    (folder / ETCD).unlink(missing_ok=True)
    (folder / ETCD).symlink_to(etcd)
    return folder


def crd_checker():
    """It holds only that API server's validation of CRDs, and so builds in a fraction of the time."""
    digest = hashlib.sha256((RECIPE / "checkcrds/main.go").read_bytes()).hexdigest()[:8]
    return build_from(RECIPE, f"checkcrds-{digest}", "./checkcrds")


if __name__ == "__main__":
    print(assets() if sys.argv[1:] == ["assets"] else crd_checker())
