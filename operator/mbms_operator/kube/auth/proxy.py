"""Choose the HTTP proxy on the way to the API server, by the same rules as Go and therefore as kubectl.

`rest_config` asks for the proxy whenever it builds a configuration.
"""

import ipaddress
import os

from yarl import URL

from mbms_operator.api.model import Json

_LOOPBACK_NETWORKS = ("127.0.0.0/8", "::1")


def proxy_for(server: URL, cluster: Json) -> URL | None:
    """Return the cluster's `proxy-url`, or else the environment's proxy, or None for a direct connection.

    Raises ValueError if the proxy speaks neither HTTP nor HTTPS.
    """
    source = "proxy-url"
    address = cluster.get("proxy-url")
    if not address and not _bypasses_proxy(server):
        source = f"{server.scheme.upper()}_PROXY"
        address = _environment_variable(source)
    if not address:
        return None
    proxy = URL(address if "://" in address else f"http://{address}")
    if proxy.scheme not in ("http", "https"):
        raise ValueError(f"{source} names a {proxy.scheme} proxy, and only http and https proxies are supported")
    return proxy


def _environment_variable(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.lower(), "")


def _bypasses_proxy(server: URL) -> bool:
    """Return whether the server is on loopback, or NO_PROXY lists it."""
    host = (server.host or "").lower()
    entries = [*_LOOPBACK_NETWORKS, *_environment_variable("NO_PROXY").lower().split(",")]
    if host == "localhost":
        entries.append("localhost")
    return any(_entry_matches(entry, host, server.port) for entry in map(str.strip, entries) if entry)


def _entry_matches(entry: str, host: str, port: int | None) -> bool:
    """Return whether one entry of NO_PROXY, which is `*`, a domain, an address or a network, covers the server."""
    pattern, only_port = _split_port(entry)
    if only_port not in ("", str(port)):
        return False
    if entry == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        # A domain with a leading dot covers only its subdomains. Without the dot it also covers itself.
        domain = pattern.removeprefix("*")
        suffix = domain if domain.startswith(".") else f".{domain}"
        return host == domain or host.endswith(suffix)
    try:
        return address in ipaddress.ip_network(pattern.strip("[]"), strict=False)
    except ValueError:
        return False


def _split_port(entry: str) -> tuple[str, str]:
    """Return the host part and the port of an entry. The port is empty if the entry names none."""
    pattern, colon, port = entry.rpartition(":")
    is_bare_ipv6 = ":" in pattern and not pattern.endswith("]")
    if not colon or is_bare_ipv6:
        return entry, ""
    return pattern, port
