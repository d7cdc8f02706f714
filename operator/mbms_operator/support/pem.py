"""This module gives OpenSSL the certificates and keys that we hold in memory.

Its Python bindings read them only from files. Diameter's TLS, the DTLS of MB2-U and the Kubernetes client therefore
pass them through a short-lived file.
"""

import contextlib
import os
import ssl
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def as_file(content: bytes) -> Iterator[str]:
    """Yield the path of a file with that content. On Linux it touches no disk, and no folder need be writable."""
    if hasattr(os, "memfd_create") and os.access("/proc/self/fd", os.X_OK):
        with os.fdopen(os.memfd_create("key"), "wb") as memory_file:
            memory_file.write(content)
            memory_file.flush()
            yield f"/proc/self/fd/{memory_file.fileno()}"
    else:
        with tempfile.NamedTemporaryFile() as disk_file:
            disk_file.write(content)
            disk_file.flush()
            yield disk_file.name


def load_pair(context: ssl.SSLContext, certificate: bytes, key: bytes) -> None:
    """Load our certificate chain and its key into the context. Raises ssl.SSLError."""
    with as_file(certificate + b"\n" + key) as path:
        # Without a password, OpenSSL would prompt on the terminal for an encrypted key.
        context.load_cert_chain(path, password="")
