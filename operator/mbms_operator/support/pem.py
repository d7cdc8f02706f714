"""Giving `ssl` a key that we hold in memory. It reads keys from files only."""

import os
import ssl
import tempfile


def load_pair(context: ssl.SSLContext, certificate: bytes, key: bytes) -> None:
    """Raises ssl.SSLError. On Linux the key touches no disk, and no folder need be writable."""
    in_memory = hasattr(os, "memfd_create") and os.access("/proc/self/fd", os.X_OK)
    with os.fdopen(os.memfd_create("key"), "wb") if in_memory else tempfile.NamedTemporaryFile() as file:
        file.write(certificate + b"\n" + key)
        file.flush()
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}" if in_memory else file.name, password="")
