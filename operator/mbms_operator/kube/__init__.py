"""Everything that talks to the Kubernetes API server."""

import os
from pathlib import Path

# The `kubernetes` package looks up the home folder as it is imported, and a pod's user need not have one.
try:
    Path.home()
except RuntimeError:
    os.environ["HOME"] = "/"
