"""The proxy on the way to the API server, chosen as Go chooses it."""

import ipaddress
import os

from yarl import URL

from mbms_operator.api.model import Json


def proxy_for(server: URL, cluster: Json) -> URL | None:
    """Raises ValueError for one that we cannot speak to."""
    source, text = "proxy-url", cluster.get("proxy-url")
    if not text and not _is_exempt(server):
        source = f"{server.scheme.upper()}_PROXY"
        text = _variable(source)
    if not text:
        return None
    proxy = URL(text if "://" in text else f"http://{text}")
    if proxy.scheme not in ("http", "https"):
        raise ValueError(f"{source} names a {proxy.scheme} proxy, and only http and https proxies are supported")
    return proxy


def _variable(name: str) -> str:
    return os.environ.get(name) or os.environ.get(name.lower(), "")


def _is_exempt(server: URL) -> bool:
    host = (server.host or "").lower()
    entries = ["localhost"] * (host == "localhost") + ["127.0.0.0/8", "::1", *_variable("NO_PROXY").lower().split(",")]
    return any(_covers(entry, host, server.port) for entry in map(str.strip, entries) if entry)


def _covers(entry: str, host: str, port: int | None) -> bool:
    name, colon, only_port = entry.rpartition(":")
    if not colon or (":" in name and not name.endswith("]")):
        name, only_port = entry, ""
    if only_port not in ("", str(port)):
        return False
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        name = name.removeprefix("*")
        return entry == "*" or host == name or host.endswith(name if name.startswith(".") else f".{name}")
    try:
        return address in ipaddress.ip_network(name.strip("[]"), strict=False)
    except ValueError:
        return entry == "*"
