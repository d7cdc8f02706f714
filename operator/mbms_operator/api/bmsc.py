"""Models the Bmsc kind, which is one MB2-C interface to a carrier's BM-SC.

The platform team owns this cluster-scoped object. Its spec gives the settings of the link, and says what each namespace
may ask for. Its status also stores the state that belongs to no single bearer, such as the journal.
"""

import ipaddress
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.common import LabelSelector, Status
from mbms_operator.api.model import ApiModel, CelRule, UniqueListType, form, unchangeable
from mbms_operator.api.role import MoveRecord, RoleRequest, StandbyRecord
from mbms_operator.api.scalars import (
    ArpPriority,
    Bitrate,
    DiameterName,
    Duration,
    IpAddress,
    IpRange,
    ObjectName,
    Port,
    Qci,
    ServiceAreaCode,
    seconds,
)
from mbms_operator.diameter.application import same_name
from mbms_operator.diameter.transport import Endpoint, Transport
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.support.address import Address

MAX_BEARERS_PER_BMSC = 12_000
"""A restoration may journal all bearers at once, and the journal is in one object of at most 1.5 MB."""
MAX_TMGIS_PER_BMSC = MAX_BEARERS_PER_BMSC
LARGE_SPECS_PER_NAMESPACE = 14 << 20
"""A namespace's bearer specs of over 2 KiB may total this many bytes of JSON. In memory they take four times that."""
LARGE_SPECS_IN_ALL = 24 << 20
"""The large specs of all namespaces together may total this many bytes of JSON."""
_CONTACTS_PER_PATH_FAILURE = 4

Drmp = Annotated[int, Field(ge=0, le=15)]
_HOST = form(
    "[-A-Za-z0-9_.]+|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*",
    "must be an IP address or a DNS name without a port, such as 192.0.2.1 or bmsc.example.net",
)


class Origin(ApiModel):
    """Holds the operator's Diameter identity."""

    host: DiameterName
    """The operator's Diameter host name (Origin-Host), by which the BM-SC authorises it."""
    realm: DiameterName
    """The operator's Diameter domain (Origin-Realm)."""


class Destination(ApiModel):
    """Holds the BM-SC's Diameter identity."""

    realm: DiameterName
    """The BM-SC's Diameter domain (its realm)."""
    host: DiameterName | None = None
    """The BM-SC's Diameter host name (its Origin-Host). Without it, the operator keeps to the first BM-SC of the realm
    that serves it, until that BM-SC has been unreachable for timers.pathFailure.
    """


class PeerSpec(ApiModel):
    """Describes one Diameter peer to connect to, which is the BM-SC itself or a relay."""

    address: Annotated[str, Field(max_length=253), _HOST]
    """The peer's IPv4 address, IPv6 address or DNS name, without a port."""
    port: Port | None = None
    """The peer's port. Default: 5868 for TLS, otherwise 3868."""
    transport: Literal["TLS", "TCP", "SCTP"] = "TLS"
    """How to connect to the peer. TLS runs over TCP, and never falls back to clear text."""
    host: DiameterName | None = None
    """The Diameter host name (Origin-Host) that this peer must present. Whether or not this is set, a TLS peer's
    certificate must name the host that the peer presents.
    """
    source_address: IpAddress | None = None
    """The local address to connect from, which the pod must have. Default: the kernel chooses, and SCTP uses all
    addresses.
    """
    source_port: Port | None = None
    """The local port to connect from. Default: any free port."""
    host_ip_addresses: Annotated[list[IpAddress], Field(min_length=1, max_length=8), UniqueListType()] | None = None
    """The addresses that the operator gives as its own when it connects (Host-IP-Address in the CER), such as its
    address beyond a NAT. Default: the addresses that it connects from.
    """

    def endpoint(self) -> Endpoint:
        transport = Transport(self.transport)
        source = Address(self.source_address or "", self.source_port or 0)
        address = Address(self.address, self.port or transport.default_port)
        return Endpoint(address, transport, self.host, source, tuple(self.host_ip_addresses or ()))


class TlsSpec(ApiModel):
    """Says where the credentials for TLS peers are."""

    secret_name: ObjectName
    """The name of a Secret in the operator's namespace, with the keys tls.crt, tls.key and ca.crt."""


class TimersSpec(ApiModel):
    """Holds the link's timers. Its fields must match those of `mb2.settings.Timers`."""

    request: Duration = "5s"
    """How long to wait for a connection to open. It is also how long to wait for an answer before checking that the
    peer is alive.
    """
    heartbeat: Duration = "30s"
    """How long the BM-SC may be silent before the operator sends it an MB2-C heartbeat."""
    watchdog: Duration = "30s"
    """How long a connection may be silent before the operator sends the peer a Diameter watchdog request."""
    reconnect: Duration = "1s"
    """The first delay before connecting again. The delay doubles with each failure, up to eight times this value."""
    path_failure: Duration = "2m"
    """How long the BM-SC may be unreachable before its bearers count as lost. Set it to match the carrier's own timer.
    """
    quarantine: Duration = "30s"
    """The longest time that a request may linger in the network and still reach the BM-SC. It is also how long the
    operator waits for a late answer.
    """


class AuditSpec(ApiModel):
    """Configures how the operator checks that the BM-SC still holds its TMGIs and flows."""

    flows: bool = True
    """Whether to check each bearer after a time in which notifications could have been missed. The check is an UPDATE
    request that changes nothing, and it may reach the radio network.
    """
    flows_per_second: Annotated[int, Field(ge=1, le=10_000)] = 200
    """The most such checks that are sent in a second."""
    # This field has no default in the CRD, because a default would change the specs that earlier releases stored.
    oldest_tmgi: bool | None = None
    """Unless this is false, the operator renews its oldest TMGI every timers.heartbeat. That shows when another client
    with the same identity has released all the TMGIs.
    """
    period: Duration | None = None
    """Also audit at this interval while the link is up, to catch notifications that were lost on a live link. Default:
    never.
    """


class LimitsSpec(ApiModel):
    """Limits the traffic toward the BM-SC."""

    bearers_per_request: Annotated[int, Field(ge=1, le=1000)] = 100
    """The most bearers that one request message (GAR) starts, changes or stops. A slow BM-SC gets fewer."""
    tmgis_per_request: Annotated[int, Field(ge=1, le=1000)] = 1000
    """The most TMGIs that one request message allocates, renews or releases."""
    requests_in_flight: Annotated[int, Field(ge=1, le=1000)] = 16
    """The most request messages that may await an answer at once. A heartbeat, or a renewal that cannot wait, does not
    count.
    """
    requests_per_second: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """The most request messages that are sent in a second. Default: no limit."""


class DrmpMapping(ApiModel):
    """Gives the message priority for one bearer priority."""

    arp: ArpPriority
    """A bearer's priority, as in its qos.arp.priority."""
    drmp: Drmp
    """The message priority of the requests for such a bearer. 0 is the highest."""


class DscpMapping(ApiModel):
    """Gives the DSCP for one message priority."""

    drmp: Drmp
    """A message priority (DRMP)."""
    dscp: Annotated[int, Field(ge=0, le=63)]
    """The DSCP that marks the IP packets of messages with that priority."""


class DrmpSpec(ApiModel):
    """Configures Diameter routing message priority (DRMP)."""

    enabled: bool = True
    """Whether requests carry a message priority (the DRMP AVP)."""
    priorities: Annotated[list[DrmpMapping], Field(max_length=15), UniqueListType("arp")] | None = None
    """The message priority for each bearer priority (ARP). An ARP priority that is not listed maps to itself minus one.
    Renewals and heartbeats count as ARP 1.
    """
    dscp: Annotated[list[DscpMapping], Field(max_length=16), UniqueListType("drmp")] | None = None
    """The DSCP for each message priority. The packets of a priority that is not listed are not marked."""


class BmscUserPlane(ApiModel):
    """Holds the settings for media that are agreed with the carrier, because MB2-C does not signal them."""

    security_protocol: Literal["DTLS", "IPsec"] = "DTLS"
    """The protocol that protects the media (MB2-U) when the BM-SC decides on security. IPsec must be set up on the
    node, because the operator does not do that.
    """
    local_addresses: Annotated[list[IpRange], Field(max_length=256)] | None = None
    """The IP addresses and ranges of local MBMS entities. A bearer's Service leads to the address in its
    userPlane.local only if that address is within them.
    """

    def allows_local(self, address: str) -> bool:
        """Return whether a bearer's Service may lead to this address from its `userPlane.local`."""
        networks = (ipaddress.ip_network(text, strict=False) for text in self.local_addresses or ())
        return any(ipaddress.ip_address(address) in network for network in networks)


class NamespaceLimit(ApiModel):
    """Limits what each of some namespaces may ask of the BM-SC."""

    namespaces: LabelSelector | None = None
    """The namespaces that these limits apply to. Each namespace is counted by itself. Default: all."""
    max_tmgis: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """The most TMGIs that a namespace may hold, in pools and for single bearers together."""
    highest_priority: ArpPriority | None = None
    """The highest ARP priority, which is the lowest number, that a namespace's bearers may have."""
    service_areas: Annotated[list[ServiceAreaCode], Field(min_length=1, max_length=4096), UniqueListType()] | None = (
        None
    )
    """The service areas that a namespace's bearers may use. If this is set, bearers that list cells are refused,
    because a cell could lie in any area.
    """
    max_bearers: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """The most bearers of a namespace that the operator serves, whether they are on air or not."""
    may_preempt: bool | None = None
    """False refuses bearers that may take radio capacity from others (qos.arp.mayPreempt)."""
    preemptible: bool | None = None
    """True refuses bearers whose radio capacity cannot be taken by others (qos.arp.preemptible), which includes those
    of ARP priority 15.
    """
    qcis: Annotated[list[Qci], Field(min_length=1, max_length=254), UniqueListType()] | None = None
    """The QoS classes (qos.qci) that a namespace's bearers may have."""
    max_bitrate: Bitrate | None = None
    """The highest guaranteedBitrate and maxBitrate that one bearer may have."""
    total_bitrate: Bitrate | None = None
    """The highest sum of guaranteedBitrate over a namespace's bearers that are on air, across all areas."""


class BmscSpec(ApiModel):
    """Holds the spec of a Bmsc."""

    origin: Origin
    """The name by which the BM-SC knows the operator: its Diameter identity. Cannot be changed."""
    destination: Destination
    """The BM-SC's Diameter identity. Cannot be changed."""
    peers: Annotated[list[PeerSpec], Field(min_length=1, max_length=8)]
    """The servers to connect to: the BM-SC itself, or Diameter relays in front of it. All are kept connected, and the
    first healthy one gets the requests.
    """
    tls: TlsSpec | None = None
    """The credentials for peers that use TLS."""
    timers: TimersSpec = TimersSpec()
    """Time-outs and intervals. Each is a Go duration of 1s or more, such as 30s or 2m."""
    audit: AuditSpec = AuditSpec()
    """How the operator finds out what happened while the BM-SC's notifications could not reach it."""
    limits: LimitsSpec = LimitsSpec()
    """Limits on the requests that the operator sends to the BM-SC."""
    drmp: DrmpSpec = DrmpSpec()
    """Diameter message priority (DRMP), which marks the requests of urgent bearers as urgent (TS 29.468 Annex B)."""
    user_plane: BmscUserPlane = BmscUserPlane()
    """Settings for the media path (MB2-U). They must be agreed with the carrier, because the protocol does not signal
    them.
    """
    allowed_namespaces: LabelSelector | None = None
    """The namespaces that may use this BM-SC. Default: all."""
    namespace_limits: Annotated[list[NamespaceLimit], Field(max_length=64)] | None = None
    """Limits on what namespaces may ask for. The first entry that matches a namespace applies."""
    # This field has no default in the CRD, because a default would change the specs that earlier releases stored.
    promotion: Literal["Automatic", "Manual"] | None = None
    """With Manual, a new Bmsc is a standby, which never connects to the BM-SC until a person promotes it. Use Manual if
    a second cluster has the same manifests. A change of this field changes no role. Default: Automatic.
    """

    rules: ClassVar = (
        unchangeable("origin"),
        unchangeable("destination"),
        CelRule(
            "has(self.tls) || self.peers.all(peer, peer.transport != 'TLS')",
            "a peer uses TLS, the default transport: set tls.secretName, or give the peer transport TCP",
            lambda spec: spec.tls or all(peer.transport != "TLS" for peer in spec.peers),
            field="tls",
        ),
    )

    @property
    def is_manual(self) -> bool:
        return self.promotion == "Manual"

    def collides_with(self, other: "BmscSpec", learned: tuple[str | None, str | None] = (None, None)) -> bool:
        """Return whether one BM-SC could take both Bmscs for the same client, so that each would wipe the other's
        bearers.

        `learned` has the host that has answered this Bmsc, and then the host that has answered the other.
        """
        if not same_name(self.origin.host, other.origin.host):
            return False
        if not same_name(self.destination.realm, other.destination.realm):
            return False
        own_host = self.destination.host or learned[0]
        other_host = other.destination.host or learned[1]
        # A Bmsc without a known host may end up at any BM-SC of the realm.
        return own_host is None or other_host is None or same_name(own_host, other_host)

    def link_settings(self, name: str = "") -> LinkSettings:
        # ARP priorities run from 1 to 15 and DRMP from 0 to 15. In both, the lowest number is the most urgent.
        drmp_by_arp = {arp: arp - 1 for arp in range(1, 16)}
        drmp_by_arp |= {mapping.arp: mapping.drmp for mapping in self.drmp.priorities or ()}
        timers = Timers(**{name: seconds(duration) for name, duration in self.timers})
        if self.is_manual:  # A link that is only idle must never look out of touch.
            timers = replace(timers, heartbeat=min(timers.heartbeat, timers.path_failure / _CONTACTS_PER_PATH_FAILURE))
        return LinkSettings(
            origin_host=self.origin.host,
            origin_realm=self.origin.realm,
            destination_realm=self.destination.realm,
            destination_host=self.destination.host,
            peers=tuple(peer.endpoint() for peer in self.peers),
            timers=timers,
            requests_in_flight=self.limits.requests_in_flight,
            bearers_per_request=self.limits.bearers_per_request,
            requests_per_second=self.limits.requests_per_second,
            drmp_by_arp=drmp_by_arp if self.drmp.enabled else None,
            dscp_by_drmp={mapping.drmp: mapping.dscp for mapping in self.drmp.dscp or ()},
            name=name,
            keeps_in_touch=self.is_manual,
        )


class CertificateStatus(ApiModel):
    """Shows the dates of the certificate that expires first in a chain or a bundle."""

    not_before: str
    """When the certificate becomes valid."""
    not_after: str
    """When the certificate expires."""


class CredentialsStatus(ApiModel):
    """Shows the dates of the certificates in the TLS Secret."""

    client: CertificateStatus | None = None
    """The operator's certificate in tls.crt, or an issuer in that file that expires sooner."""
    ca: CertificateStatus | None = None
    """The certificate in ca.crt that expires first."""


class PeerStatus(ApiModel):
    """Shows the state of the connection to one peer."""

    address: str
    """The address at which the operator connects to the peer."""
    connected: bool
    """Whether the Diameter connection to the peer is open."""
    host: str | None = None
    """The peer's Diameter host name (Origin-Host)."""
    message: str | None = None
    """Why the peer is not connected, or why it gets no requests."""
    load_percent: int | None = None
    """The approximate load that the peer reports, in percent."""
    certificate: CertificateStatus | None = None
    """The TLS certificate that the peer last showed, or an issuer of it that expires sooner."""


class BmscState(ApiModel):
    """Stores what the next leader must know about the interface as a whole."""

    uid: str
    """The UID of the object that this state belongs to. State that was copied from another object is discarded."""
    epoch: int
    """The operator numbers each grant of a TMGI. Grants below this number were lost to a restart."""
    own_restart_counter: int
    """The operator's Restart-Counter and Origin-State-Id. It is the same for every pod, because a higher value makes
    the BM-SC drop all bearers.
    """
    writer: str
    """The runner that owns this state. Any other runner steps down. The field also holds records that an outdated CRD
    must not prune.
    """
    clean: bool
    """Whether the TMGIs of any earlier user of the operator's Diameter identity have been released."""
    origin_state_id: int | None = None
    """The BM-SC's Origin-State-Id, which shows its restarts if it lacks the Heartbeat feature."""
    tmgi_lifetime: int | None = None
    """The longest TMGI lifetime that the BM-SC has granted, in seconds."""
    path_lost: bool | None = None
    """Whether the BM-SC has been unreachable for longer than timers.pathFailure."""
    former_host: str | None = None
    """A BM-SC that the operator has left for another, and that may still hold some of its TMGIs."""
    unpooled: str | None = None
    """The TMGIs and flows of pools that were removed by force, and of objects that were deleted from a standby."""
    journal: str | None = None
    """The requests whose outcome is not yet stored, one to a line."""
    serial: int | None = None
    """A number that rises with each write of the journal. If it falls, this state was restored from a backup."""
    was_reset: bool | None = None
    """Whether the epoch began with a reset, and not with a restart of the BM-SC."""
    standby: StandbyRecord | None = None
    """Why and since when the Bmsc is a standby."""
    request: RoleRequest | None = None
    """A change of role that a command has asked for, and that the operator has yet to make."""
    move: MoveRecord | None = None
    """The move to or from another cluster that is under way."""
    arrived_by: str | None = None
    """The identifier of the last move that brought the bearers to this cluster."""


class BmscStatus(Status):
    """Holds the status of a Bmsc."""

    role: Literal["Active", "Standby"] | None = None
    """Active connects to the BM-SC and serves the bearers. Standby does neither."""
    host: str | None = None
    """The BM-SC's Diameter host name (Origin-Host)."""
    restart_counter: int | None = None
    """The BM-SC's Restart-Counter, which it raises when it restarts."""
    restarts: int | None = None
    """How many restarts of the BM-SC the operator has seen."""
    last_restart_time: str | None = None
    """When the operator saw the last restart of the BM-SC."""
    features: list[str] | None = None
    """The optional MB2-C features that both the operator and the BM-SC support."""
    load_percent: int | None = None
    """The approximate load that the BM-SC reports, in percent."""
    peers: list[PeerStatus] | None = None
    """The state of the connection to each peer."""
    certificates: CredentialsStatus | None = None
    """The dates of the certificates in the TLS Secret."""
    last_handled_reset: str | None = None
    """The last value of the mbms-operator.dev/reset annotation that the operator acted on."""
    state: BmscState | None = None
    """The operator's own records. Do not edit them."""
