"""The Bmsc kind: one MB2-C interface."""

import ipaddress
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mbms_operator.api.common import LabelSelector, Status
from mbms_operator.api.model import ApiModel, CelRule, UniqueListType, form, unchangeable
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

MAX_BEARERS_PER_BMSC = MAX_TMGIS_PER_BMSC = 12_000
"""A restoration journals all of them at once, in one object of at most 1.5 MB."""
LARGE_SPECS_PER_NAMESPACE, LARGE_SPECS_IN_ALL = 14 << 20, 24 << 20
"""Bytes of JSON, in bearers' specs of over 2 KiB. In memory they take four times that."""

Drmp = Annotated[int, Field(ge=0, le=15)]
_HOST = form(
    "[-A-Za-z0-9_.]+|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*",
    "must be an IP address or a DNS name without a port, such as 192.0.2.1 or bmsc.example.net",
)


class Origin(ApiModel):
    host: DiameterName
    """Our Origin-Host, by which the BM-SC authorises us."""
    realm: DiameterName
    """Our Origin-Realm."""


class Destination(ApiModel):
    realm: DiameterName
    """The BM-SC's realm."""
    host: DiameterName | None = None
    """The BM-SC's Origin-Host. Without it, we keep to the first that serves us, until a lasting path failure."""


class PeerSpec(ApiModel):
    address: Annotated[str, Field(max_length=253), _HOST]
    """An IPv4 address, an IPv6 address or a DNS name, without a port."""
    port: Port | None = None
    """Default: 5868 for TLS, otherwise 3868."""
    transport: Literal["TLS", "TCP", "SCTP"] = "TLS"
    """TLS runs over TCP, and never falls back to clear text."""
    host: DiameterName | None = None
    """The Origin-Host that this peer must present. A TLS peer's certificate must name it in any case."""
    source_address: IpAddress | None = None
    """The address that we dial from, which the pod must have. Default: the kernel's choice, and over SCTP all."""
    source_port: Port | None = None
    """The port that we dial from. Default: any."""
    host_ip_addresses: Annotated[list[IpAddress], Field(min_length=1, max_length=8), UniqueListType()] | None = None
    """The Host-IP-Address AVPs of our CER, such as our address beyond a NAT. Default: those that we dial from."""

    def endpoint(self) -> Endpoint:
        transport = Transport(self.transport)
        source = Address(self.source_address or "", self.source_port or 0)
        address = Address(self.address, self.port or transport.default_port)
        return Endpoint(address, transport, self.host, source, tuple(self.host_ip_addresses or ()))


class TlsSpec(ApiModel):
    secret_name: ObjectName
    """A Secret in the operator's namespace with tls.crt, tls.key and ca.crt."""


class TimersSpec(ApiModel):
    request: Duration = "5s"
    """How long to wait for a connection, or for an answer before asking whether the peer lives."""
    heartbeat: Duration = "30s"
    """Silence before an MB2-C heartbeat is sent."""
    watchdog: Duration = "30s"
    """Silence before a Diameter watchdog is sent."""
    reconnect: Duration = "1s"
    """The first delay before connecting again. It doubles up to eight times this."""
    path_failure: Duration = "2m"
    """How long the BM-SC may be unreachable before bearers count as lost. Match the carrier's own timer."""
    quarantine: Duration = "30s"
    """The longest that a request may linger in the network and still arrive, and that a late answer is awaited."""


class AuditSpec(ApiModel):
    flows: bool = True
    """After a gap, check each flow with an UPDATE that changes nothing. It may reach the radio network."""
    flows_per_second: Annotated[int, Field(ge=1, le=10_000)] = 200
    """The pace of those UPDATEs."""
    # It has no default in the CRD, because that would change the specs that earlier releases stored.
    oldest_tmgi: bool | None = None
    """Unless false, renew the oldest TMGI every timers.heartbeat, to notice when another client has released all."""
    period: Duration | None = None
    """Also audit this often without a gap, to catch notifications that were lost on a live link."""


class LimitsSpec(ApiModel):
    bearers_per_request: Annotated[int, Field(ge=1, le=1000)] = 100
    """The most bearer requests in one GAR. A slow BM-SC gets fewer."""
    tmgis_per_request: Annotated[int, Field(ge=1, le=1000)] = 1000
    """The most TMGIs allocated, renewed or released in one GAR."""
    requests_in_flight: Annotated[int, Field(ge=1, le=1000)] = 16
    """The most GARs that await an answer, not counting a heartbeat or a renewal that cannot wait."""
    requests_per_second: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """The most GARs in a second. Default: no limit."""


class DrmpMapping(ApiModel):
    arp: ArpPriority
    """A bearer's ARP priority."""
    drmp: Drmp
    """The priority of its requests. 0 is the highest."""


class DscpMapping(ApiModel):
    drmp: Drmp
    """A message priority."""
    dscp: Annotated[int, Field(ge=0, le=63)]
    """The DSCP of its packets."""


class DrmpSpec(ApiModel):
    enabled: bool = True
    """Send DRMP in requests."""
    priorities: Annotated[list[DrmpMapping], Field(max_length=15), UniqueListType("arp")] | None = None
    """An ARP priority that is not listed maps to itself minus one. Renewals and heartbeats count as ARP 1."""
    dscp: Annotated[list[DscpMapping], Field(max_length=16), UniqueListType("drmp")] | None = None
    """A priority that is not listed is not marked."""


class BmscUserPlane(ApiModel):
    security_protocol: Literal["DTLS", "IPsec"] = "DTLS"
    """What protects MB2-U when the BM-SC decides on security. IPsec is the node's job."""
    local_addresses: Annotated[list[IpRange], Field(max_length=256)] | None = None
    """Addresses and ranges of local MBMS entities. A Service leads to a bearer's userPlane.local only within them."""

    def allows_local(self, address: str) -> bool:
        ranges = (ipaddress.ip_network(it, strict=False) for it in self.local_addresses or ())
        return any(ipaddress.ip_address(address) in it for it in ranges)


class NamespaceLimit(ApiModel):
    namespaces: LabelSelector | None = None
    """The namespaces that this applies to, each by itself. Default: all."""
    max_tmgis: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """The most TMGIs that a namespace holds, in pools and for single bearers."""
    highest_priority: ArpPriority | None = None
    """The highest ARP priority, which is the lowest number, that its bearers may have."""
    service_areas: Annotated[list[ServiceAreaCode], Field(min_length=1, max_length=4096), UniqueListType()] | None = (
        None
    )
    """The service areas that its bearers may use. Cells are then refused, as they could lie anywhere."""
    max_bearers: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """The most bearers of a namespace that are served, on air or not."""
    may_preempt: bool | None = None
    """False refuses bearers that may pre-empt others."""
    preemptible: bool | None = None
    """True refuses bearers that cannot be pre-empted, which includes those of ARP priority 15."""
    qcis: Annotated[list[Qci], Field(min_length=1, max_length=254), UniqueListType()] | None = None
    """The QoS classes that its bearers may have."""
    max_bitrate: Bitrate | None = None
    """The most that one bearer may have, as guaranteedBitrate and as maxBitrate."""
    total_bitrate: Bitrate | None = None
    """The most that the guaranteedBitrate of its bearers on air may add up to, across all areas."""


class BmscSpec(ApiModel):
    origin: Origin
    """Our Diameter identity. Cannot be changed."""
    destination: Destination
    """The BM-SC's Diameter identity. Cannot be changed."""
    peers: Annotated[list[PeerSpec], Field(min_length=1, max_length=8)]
    """The BM-SC itself, or relays. All are kept connected, and the first healthy one gets the requests."""
    tls: TlsSpec | None = None
    """Credentials for TLS peers."""
    timers: TimersSpec = TimersSpec()
    """Go durations, of 1s or more."""
    audit: AuditSpec = AuditSpec()
    """How we find out what happened while notifications could not reach us."""
    limits: LimitsSpec = LimitsSpec()
    """Bounds on the traffic toward the BM-SC."""
    drmp: DrmpSpec = DrmpSpec()
    """Message priority (TS 29.468 Annex B)."""
    user_plane: BmscUserPlane = BmscUserPlane()
    """MB2-U settings that are agreed with the carrier, not signalled."""
    allowed_namespaces: LabelSelector | None = None
    """The namespaces that may use this BM-SC. Default: all."""
    namespace_limits: Annotated[list[NamespaceLimit], Field(max_length=64)] | None = None
    """What namespaces may ask for. The first entry that matches a namespace applies."""

    rules: ClassVar = (
        unchangeable("origin"),
        unchangeable("destination"),
        CelRule(
            "has(self.tls) || self.peers.all(peer, peer.transport != 'TLS')",
            "a peer uses TLS, the default transport: set tls.secretName, or give the peer transport TCP",
            lambda it: it.tls or all(peer.transport != "TLS" for peer in it.peers),
            field="tls",
        ),
    )

    def collides_with(self, other: "BmscSpec", learned: tuple[str | None, str | None] = (None, None)) -> bool:
        """Whether one BM-SC could take both for the same client. `learned` are the hosts that answered them."""
        if not same_name(self.origin.host, other.origin.host):
            return False
        # One that names no host may end up at any BM-SC of the realm.
        hosts = (self.destination.host or learned[0], other.destination.host or learned[1])
        return same_name(self.destination.realm, other.destination.realm) and (None in hosts or same_name(*hosts))

    def link_settings(self) -> LinkSettings:
        drmp_by_arp = {arp: arp - 1 for arp in range(1, 16)} | {m.arp: m.drmp for m in self.drmp.priorities or ()}
        return LinkSettings(
            origin_host=self.origin.host,
            origin_realm=self.origin.realm,
            destination_realm=self.destination.realm,
            destination_host=self.destination.host,
            peers=tuple(peer.endpoint() for peer in self.peers),
            timers=Timers(**{name: seconds(duration) for name, duration in self.timers}),
            requests_in_flight=self.limits.requests_in_flight,
            bearers_per_request=self.limits.bearers_per_request,
            requests_per_second=self.limits.requests_per_second,
            drmp_by_arp=drmp_by_arp if self.drmp.enabled else None,
            dscp_by_drmp={mapping.drmp: mapping.dscp for mapping in self.drmp.dscp or ()},
        )


class PeerStatus(ApiModel):
    address: str
    """Where the peer is dialled."""
    connected: bool
    """Whether its Diameter connection is open."""
    host: str | None = None
    """Its Origin-Host."""
    message: str | None = None
    """Why it is not connected, or why it gets no requests."""
    load_percent: int | None = None
    """The load that it reports, roughly."""


class BmscState(ApiModel):
    uid: str
    """The object that this state belongs to. State that was copied from another is discarded."""
    epoch: int
    """Grants below this number were lost to a restart."""
    own_restart_counter: int
    """Our Restart-Counter and Origin-State-Id, the same for every pod."""
    writer: str
    """The runner that owns this state, and the records that no CRD may prune. Another runner steps down."""
    clean: bool
    """Whether the TMGIs of any earlier owner of our identity have been released."""
    origin_state_id: int | None = None
    """The BM-SC's Origin-State-Id, where it has no Heartbeat feature."""
    tmgi_lifetime: int | None = None
    """The longest TMGI lifetime that the BM-SC has granted, in seconds."""
    path_lost: bool | None = None
    """Whether the path has been down for longer than timers.pathFailure."""
    former_host: str | None = None
    """A BM-SC that we have left for another, and that may still hold TMGIs of ours."""
    unpooled: str | None = None
    """The TMGIs and flows of pools that were removed by force, one TMGI to a line."""
    journal: str | None = None
    """Requests whose outcome is not yet stored, one to a line."""
    serial: int | None = None
    """A number that rises with each write of the journal. A lower one shows that this state was restored."""
    was_reset: bool | None = None
    """Whether the epoch began with a reset, and not with a restart."""


class BmscStatus(Status):
    host: str | None = None
    """The BM-SC's Origin-Host."""
    restart_counter: int | None = None
    """The BM-SC's Restart-Counter."""
    restarts: int | None = None
    """How many restarts of the BM-SC were seen."""
    last_restart_time: str | None = None
    """When the last one was seen."""
    features: list[str] | None = None
    """The features that both sides support."""
    load_percent: int | None = None
    """The load that the BM-SC reports, roughly."""
    peers: list[PeerStatus] | None = None
    """Each peer's connection."""
    last_handled_reset: str | None = None
    """The last value of the mbms-operator.dev/reset annotation that was acted on."""
    state: BmscState | None = None
    """The operator's own records. Do not edit them."""
