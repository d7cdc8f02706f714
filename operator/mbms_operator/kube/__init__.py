"""Everything that talks to the Kubernetes API server.

`auth` finds the server and signs requests, `client` makes the requests, and `informer` watches and caches objects.
The modules beside those folders use them to keep Leases, Services and CRDs, and to write what a runner asks for.
No other package imports kopf or the official `kubernetes` client.
"""

import os
from pathlib import Path

# The `kubernetes` package looks up the home folder as it is imported, and a pod's user need not have a home folder.
try:
    Path.home()
except RuntimeError:
    os.environ["HOME"] = "/"
