"""Which flow has which MB2-U address and port.

A BM-SC gives a port to one flow at a time. So a fresh grant of a port shows that its earlier holder has ended, even
where the notification of that was lost.
"""

from ipaddress import ip_address

from mbms_operator.reconcile.bearer.records import Flow


class PortOwners:
    def __init__(self) -> None:
        self._owners: dict[tuple[str, int], Flow] = {}

    def take(self, flow: Flow) -> list[Flow]:
        """Record the flow's ports, and return the other flows that had one of them."""
        earlier = []
        for key in _granted(flow):
            if (owner := self._owners.get(key)) and owner is not flow and owner not in earlier:
                earlier.append(owner)
            self._owners[key] = flow
        return earlier

    def give_up(self, flow: Flow) -> None:
        for address in flow.addresses:
            if self._owners.get(key := (address, flow.port or 0)) is flow:
                del self._owners[key]


def _granted(flow: Flow) -> list[tuple[str, int]]:
    """An echo of `userPlane.local` is no grant. If it were, a tenant could name another's port and so withdraw it."""
    port, local = flow.port, flow.params.local if flow.params else None
    if not port:
        return []
    if local and local.address and local.port == port:
        return [(it, port) for it in flow.addresses if ip_address(it) != ip_address(local.address)]
    return [(it, port) for it in flow.addresses]
