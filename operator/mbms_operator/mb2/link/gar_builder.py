"""The making of a GAR (GCS-Action-Request): its addressing, our features and Restart-Counter, and its priority.

`mb2.messages` encodes what a request asks for. This module adds what every GAR of one link shares, so that `Link`
itself only decides when a request leaves and through which peer.
"""

from collections.abc import Callable

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Fields
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.peer_entry import PeerEntryOwner
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.messages import GcsActionRequest, envelope, feature_fields
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES


class GarBuilder:
    """Build the GARs of one link, by the settings that the link has at that moment."""

    def __init__(
        self, link: PeerEntryOwner, own_counter: int, remote: KnownBmsc, renewal: Callable[[], GcsActionRequest]
    ) -> None:
        self._link = link
        self._own_counter = own_counter
        self._remote = remote
        self._renewal = renewal

    def fields(self, host: str | None, action: GcsActionRequest) -> Fields:
        """Return the fields of a GAR in a new session. Without a `host`, any BM-SC of the realm may answer."""
        link = self._link
        common = envelope(link.node, link.settings.destination_realm, host) | feature_fields(ALL_FEATURES)
        # Our counter in every GAR makes every answer carry the BM-SC's counter (5.6.3).
        return common | {avps.RESTART_COUNTER: self._own_counter} | action.to_fields()

    def harmless_request(self) -> GcsActionRequest:
        """Return a request that only tests the path: a heartbeat, or a renewal for a BM-SC without that feature.

        A heartbeat is a GAR that asks for nothing. Until the features are known, it is also the way to ask for them.
        """
        return GcsActionRequest() if self._remote.may_have_heartbeat else self._renewal()

    def drmp(self, arp_priority: int | None) -> int | None:
        """Return the Diameter priority (DRMP, RFC 7944) that is configured for an ARP priority, if there is one."""
        drmp_by_arp = self._link.settings.drmp_by_arp
        return drmp_by_arp.get(arp_priority) if drmp_by_arp and arp_priority else None


def dscp_for(fields: Fields, settings: LinkSettings) -> int:
    """Return the DSCP that is configured for a request's DRMP, or 0. It marks the request, or our answer to it."""
    drmp: int | None = fields.get(base.DRMP)
    return 0 if drmp is None else settings.dscp_by_drmp.get(drmp, 0)
