"""Flux's source and kustomize controllers and their CRDs, built once. Run this where Go can fetch modules."""

import hashlib
import subprocess
from pathlib import Path

from mbms_operator.lab.controlplane.binaries import build_once, cache_folder, find_go

RECIPE = Path(__file__).with_name("recipe")
FOLDER = cache_folder() / f"flux-{hashlib.sha256((RECIPE / 'go.sum').read_bytes()).hexdigest()[:8]}"
CONTROLLERS = ("source-controller", "kustomize-controller")


def build(name):
    module = f"github.com/fluxcd/{name}"
    build_once(FOLDER / name, lambda output: ["build", "-ldflags=-s -w", "-o", str(output), module], source=RECIPE)
    if not (crds := FOLDER / f"{name}.yaml").exists():
        found = subprocess.check_output([find_go(), "list", "-m", "-f={{.Dir}}", module], cwd=RECIPE, text=True)
        crds.write_text("\n".join(path.read_text() for path in Path(found.strip(), "config/crd/bases").iterdir()))


if __name__ == "__main__":
    for controller in CONTROLLERS:
        build(controller)
