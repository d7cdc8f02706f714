"""The record of which flow has which MB2-U address and port.

A BM-SC gives a port to one flow at a time. So a fresh grant of a port shows that its earlier holder has ended, even
where the notification of that was lost. The `FlowTracker` uses this to keep senders off a port that is another's.
"""

from ipaddress import ip_address

from mbms_operator.reconcile.bearer.records import Flow

_MOST_CLAIMS = 3
"""Only the latest claims on a port are kept, since a BM-SC may give one port to all its flows."""


class UdpPortOwners:
    """Maps each MB2-U address and port to the flows that claim it."""

    def __init__(self) -> None:
        self._claims: dict[tuple[str, int], tuple[Flow, ...]] = {}
        """Several flows claim a port until audits have shown which of them has it."""

    def take(self, flow: Flow) -> list[Flow]:
        """Record the flow's ports, and return the other flows that claim one of them."""
        earlier: list[Flow] = []
        for key in _granted(flow):
            if key not in self._claims:
                self._claims[key] = (flow,)
                continue
            others = [other for other in self._claims[key] if other is not flow]
            earlier += [other for other in others if other not in earlier]
            self._claims[key] = tuple(sorted([*others, flow], key=lambda claim: claim.serial)[-_MOST_CLAIMS:])
        return earlier

    def give_up(self, flow: Flow) -> None:
        for address in flow.addresses:
            key = address, flow.port or 0
            claims = self._claims.pop(key, ())
            if claims != (flow,) and (others := tuple(other for other in claims if other is not flow)):
                self._claims[key] = others


def _granted(flow: Flow) -> list[tuple[str, int]]:
    """Return the addresses and ports that the BM-SC chose for the flow.

    An echo of `userPlane.local` is left out, because a tenant could otherwise name another's port and so have it
    withdrawn.
    """
    port = flow.port
    local = flow.params.local if flow.params else None
    if not port:
        return []
    if local and local.address and local.port == port:
        return [(address, port) for address in flow.addresses if ip_address(address) != ip_address(local.address)]
    return [(address, port) for address in flow.addresses]
