"""Giving OpenSSL certificates and keys that we hold in memory. Its Python bindings read them from files only."""

import contextlib
import os
import ssl
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def as_file(content: bytes) -> Iterator[str]:
    """Yield the path of a file with that content. On Linux it touches no disk, and no folder need be writable."""
    in_memory = hasattr(os, "memfd_create") and os.access("/proc/self/fd", os.X_OK)
    with os.fdopen(os.memfd_create("key"), "wb") if in_memory else tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        yield f"/proc/self/fd/{file.fileno()}" if in_memory else file.name


def load_pair(context: ssl.SSLContext, certificate: bytes, key: bytes) -> None:
    """Raises ssl.SSLError."""
    with as_file(certificate + b"\n" + key) as path:
        context.load_cert_chain(path, password="")
