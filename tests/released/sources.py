"""Each release's source, from this repository's history. `python -m tests.released.sources` prints the folders."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import filelock

from mbms_operator.lab.controlplane.binaries import cache_folder
from tests.released import RELEASES

FIRST, LAST = "28eeb39", "c1872a7"
NAMES = sorted(path.name for path in RELEASES.iterdir())


def source_of(release):
    """The folder of that release's checkout."""
    folder = cache_folder() / "releases" / release
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.parent / "lock"):
        if not folder.exists():
            archive = subprocess.run(["git", "archive", release], cwd=RELEASES.parents[2], capture_output=True)
            assert archive.returncode == 0, f"This test needs the commit {release}: run git fetch --unshallow"
            unfinished = tempfile.mkdtemp(dir=folder.parent)
            subprocess.run(["tar", "-x", "-C", unfinished], input=archive.stdout, check=True)
            Path(unfinished).rename(folder)
    return folder


def renamed_package(release):
    """The folder that holds that release's package as `mbms_RELEASE`, so that it can be imported beside ours."""
    source, name = source_of(release), f"mbms_{release}"
    folder = source.with_name(f"{release}-renamed")
    with filelock.FileLock(folder.parent / "lock"):
        if not folder.exists():
            unfinished = Path(tempfile.mkdtemp(dir=folder.parent))
            for path in shutil.copytree(source / "operator/mbms_operator", unfinished / name).rglob("*.py"):
                path.write_text(
                    path.read_text()
                    .replace("mbms_operator.", f"{name}.")
                    .replace("from mbms_operator ", f"from {name} ")
                )
            unfinished.rename(folder)
    return folder


if __name__ == "__main__":
    print("\n".join(str(source_of(name)) for name in NAMES))
