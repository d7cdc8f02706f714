"""Get the control plane and Helm ahead of time, and print where they are."""

import sys

from mbms_operator.lab.controlplane.binaries import API_SERVER, CONTROLLER_MANAGER, ETCD, ToolError, locate
from mbms_operator.lab.controlplane.helm import locate_helm

try:
    print(*map(locate, (ETCD, API_SERVER, CONTROLLER_MANAGER)), locate_helm(), sep="\n")
except ToolError as error:
    sys.exit(f"error: {error}")
