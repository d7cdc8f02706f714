"""Read the resource and the object's name from the path of a request to the API server.

`retry_after` and `rest` delay requests by resource, and `errors` compares a 404 with the object that was asked for.
"""

from typing import NamedTuple
from urllib.parse import unquote

_CORE_PREFIX_PARTS = len(("", "api", "VERSION"))
_GROUP_PREFIX_PARTS = len(("", "apis", "GROUP", "VERSION"))


class ResourcePath(NamedTuple):
    """These are the resource and the object that a request's path names. A part that the path lacks is empty."""

    plural: str
    name: str


def parse_path(path: str) -> ResourcePath:
    """Return what the path names, without its API group, namespace, subresource and query."""
    prefix_parts = _CORE_PREFIX_PARTS if path.startswith("/api/") else _GROUP_PREFIX_PARTS
    parts = path.partition("?")[0].split("/")[prefix_parts:]
    if len(parts) > 2 and parts[0] == "namespaces":  # With only two parts, the path names the Namespace itself.
        parts = parts[2:]
    plural = parts[0] if parts else ""
    name = parts[1] if len(parts) > 1 else ""
    return ResourcePath(plural, unquote(name))
