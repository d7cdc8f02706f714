"""Find or build the programs of the local control plane ahead of time, and print their paths.

The Makefile and the CI scripts run this module, so that a build of several minutes does not happen inside a test.
"""

import argparse
import sys

from mbms_operator.lab.controlplane.binaries import (
    API_SERVER,
    CONTROLLER_MANAGER,
    ETCD,
    PROGRAMS,
    ToolError,
    cache_folder,
    locate,
)
from mbms_operator.lab.controlplane.helm import locate_helm

_DEFAULT_PROGRAMS = (ETCD, API_SERVER, CONTROLLER_MANAGER, "helm")

parser = argparse.ArgumentParser(description="Get programs ahead of time, and print where they are.")
parser.add_argument("names", nargs="*", metavar="PROGRAM", help="Default: the control plane and Helm.")
parser.add_argument("--cache-folder", action="store_true", help="Only print where built programs are kept.")
arguments = parser.parse_args()
if unknown := set(arguments.names) - {*PROGRAMS, "helm"}:
    parser.error(f"{', '.join(sorted(unknown))} is none of {', '.join(PROGRAMS)} and helm")
try:
    if arguments.cache_folder:
        print(cache_folder().absolute())
    else:
        for name in arguments.names or _DEFAULT_PROGRAMS:
            path = locate_helm() if name == "helm" else locate(name)
            print(path.absolute())
except ToolError as error:
    sys.exit(f"error: {error}")
