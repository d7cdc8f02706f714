"""Good and bad manifests. The API server and `validate` must agree on each, and on the field to blame."""

from mbms_operator.api.common import API_VERSION
from tests.sim.api import merged

_SPECS = {
    "Bmsc": {
        "origin": {"host": "gcsas.example.org", "realm": "example.org"},
        "destination": {"realm": "epc.example.net"},
        "peers": [{"address": "127.0.0.1", "transport": "TCP"}],
    },
    "TmgiPool": {"size": 8},
    "MbmsLineup": {},
    "MbmsBearer": {
        "area": {"serviceAreas": [1]},
        "qos": {"qci": 65, "guaranteedBitrate": "64k", "arp": {"priority": 5}},
    },
}
STREAM = {"port": 5004, "group": "233.252.0.1:5004"}
CELL = {"plmn": "001-01", "eci": 1}
LOCAL = {
    "address": "192.0.2.1",
    "port": 1,
    "multicastAddresses": ["233.252.0.1"],
    "sourceAddresses": ["192.0.2.2"],
    "tunnelId": 1,
}
EIGHT_O_CLOCK = (
    "2040-04-26 08:00:00Z",
    "2040-04-26t08:00:00z",
    "2040-04-26T08:00Z",
    "2040-04-26T08:00:00+0000",
    "2040-04-26 08:00:00 UTC",
    "2040-04-26 10:00:00+02",
    "2040-04-26 13:30 +05:30",
    "2040-04-25T23:30:00,000000000-0830",
    "2040-04-26 10:00:00.000000000 +0200 CEST",
)


def manifest(kind, name="x", meta=None, **spec):
    return {
        "apiVersion": API_VERSION,
        "kind": kind,
        "metadata": {"name": name} | (meta or {}),
        "spec": merged(_SPECS[kind], spec),
    }


def bearer(**spec):
    return manifest("MbmsBearer", **spec)


def bmsc(**spec):
    return manifest("Bmsc", **spec)


def rate(value):
    return bearer(qos={"guaranteedBitrate": value})


def streams(*groups):
    return bearer(userPlane={"streams": [{"port": 5004, "group": group} for group in groups]})


GOOD = [
    manifest("MbmsLineup", selector={"matchLabels": {"team": "fire"}}),
    {key: value for key, value in manifest("MbmsLineup").items() if key != "spec"},
    streams("233.252.0.1:5004", "224.0.1.1:1", "239.255.255.255:65535", "[FF3E::1]:5004"),
    bearer(),
    bmsc(),
    manifest("TmgiPool", size=0),
    *map(rate, (1, 64000, "64000", "1.5Ki", "1.5M", "4294967295", "64e3", "4G")),
    *map(
        rate, ("1.5", "64000.", "64000.0", "+.5M", "64000000m", "64000000000u", "0.001T", "0.000001Pi", "0.000000001E")
    ),
    *map(rate, ("6.4e+04", "640000e-1", "64E003", "0.4e10", "0.9999999999", "0064k")),
    *(bearer(startTime=it, stopTime="2040-04-26T08:00:01Z") for it in EIGHT_O_CLOCK),
    *(bearer(startTime="2040-04-26T07:59:59Z", stopTime=it) for it in EIGHT_O_CLOCK),
    bmsc(userPlane={"localAddresses": ["192.0.2.1", "192.0.2.9/24", "2001:db8::/32"]}),
    bmsc(namespaceLimits=[{"maxBearers": 0, "mayPreempt": False, "qcis": [65], "maxBitrate": 1, "totalBitrate": "1M"}]),
    bmsc(namespaceLimits=[{"maxBitrate": f"{'0' * 30}4294967295", "totalBitrate": "3.9Gi"}] * 64),
    bmsc(peers=[{"address": "bmsc.example.net.", "transport": "TCP", "hostIpAddresses": ["192.0.2.1", "2001:db8::1"]}]),
    bearer(qos={"qci": 65.0}),
    bearer(qos={"maxBitrate": 64000}),
    bearer(area={"serviceAreas": list(range(256))}),
    bearer(area={"serviceAreas": [0, 65535], "cells": [{"plmn": "310-410", "eci": eci} for eci in range(4096)]}),
    bearer(area={"serviceAreas": None, "cells": [CELL, CELL | {"plmn": "001-001"}]}),
    bearer(poolRef={"name": "p"}, tmgiGroup="Fire_1"),
    bearer(startTime="2040-01-01T00:00:00Z", stopTime="2040-01-01T02:00:00.5+01:00"),
    bearer(userPlane={"service": {}, "security": "Required", "local": LOCAL}),
    bearer() | {"spec": bearer()["spec"] | {"active": None, "poolRef": None}},
    bmsc(
        peers=[{"address": "bmsc.example.net"}, {"address": "2001:db8::1", "transport": "SCTP"}],
        tls={"secretName": "s"},
    ),
    bmsc(timers={"request": "1s", "pathFailure": "1h30m", "heartbeat": "1500ms"}),
    bmsc(allowedNamespaces={"matchExpressions": [{"key": "team", "operator": "Exists"}]}),
]

BAD = [
    *(
        ("spec.userPlane.streams[0].group", streams(it))
        for it in ("233.252.0.1", "192.0.2.1:1", "233.252.0.1:0", "233.252.0.1:65536", "233.252.0.256:1", "240.0.0.1:1")
    ),
    *(("spec.userPlane.streams[0].group", streams(it)) for it in ("ff3e::1:5004", "[2001:db8::1]:1", "[ff3e:::1]:1")),
    ("spec.userPlane.streams", streams("233.252.0.1:1", "233.252.0.1:1")),
    ("spec.userPlane.streams", bearer(userPlane={"streams": [STREAM, STREAM | {"shared": True}]})),
    ("spec.selector", manifest("MbmsLineup", selector={"matchExpressions": [{"key": "a", "operator": "In"}]})),
    *(
        ("spec.qos.guaranteedBitrate", rate(it))
        for it in ("64m", 0, -1, "5G", 2**32, "fast", "64K", "0.5", "1e999999999", "1e-999999999", 1.5, True, "1E")
    ),
    ("spec.qos.maxBitrate", bearer(qos={"maxBitrate": "3.2e+04"})),
    *(("spec.stopTime", bearer(startTime="2040-04-26T08:00:00Z", stopTime=it)) for it in EIGHT_O_CLOCK),
    *(("spec.stopTime", bearer(stopTime=it)) for it in ("2040-04-26", "2040-04-26 08:00 CET", "2040-04-26 24:00Z")),
    *(
        ("spec.userPlane.localAddresses", bmsc(userPlane={"localAddresses": [it]}))
        for it in ("example.org", "192.0.2.0/33", "192.0.2.0/", "192.0.2.0/024", "::ffff:192.0.2.0/120")
    ),
    *(
        (f"spec.namespaceLimits[63].{field}", bmsc(namespaceLimits=[{field: "1M"}] * 63 + [{field: it}]))
        for field in ("maxBitrate", "totalBitrate")
        for it in ("2m", 0, -1, 2**32, "4Gi", "fast", "", "1e999999999", "1e-999999999", "1" * 41)
    ),
    ("spec.peers[0].hostIpAddresses", bmsc(peers=[{"address": "a", "transport": "TCP", "hostIpAddresses": ["nat"]}])),
    ("spec.tmgiGroup", bearer(poolRef={"name": "p"}, tmgiGroup="fire & rescue")),
    ("spec.qos.maxBitrate", bearer(qos={"maxBitrate": "32k"})),
    ("spec.qos.maxBitrate", bearer(qos={"maxBitrate": "1e999999999"})),
    *(("spec.qos.qci", bearer(qos={"qci": it})) for it in (0, 255, "65", None)),
    *(("spec.qos.arp.priority", bearer(qos={"arp": {"priority": it}})) for it in (0, 16)),
    ("spec.area", bearer(area={"serviceAreas": None})),
    *(
        ("spec.area.serviceAreas", bearer(area={"serviceAreas": it}))
        for it in ([], [1, 1], [65536], [-1], list(range(257)))
    ),
    *(
        ("spec.area.cells", bearer(area={"cells": it}))
        for it in ([], [CELL, CELL], [CELL | {"eci": 2**28}], [{"eci": 1}])
    ),
    *(("spec.area.cells", bearer(area={"cells": [CELL | {"plmn": it}]})) for it in ("00101", "001-1", 101, "001-01\n")),
    ("spec.area.cells", bearer(area={"cells": [CELL | {"eci": eci} for eci in range(4097)]})),
    ("spec.bmscRef", bearer(poolRef={"name": "p"}, bmscRef={"name": "default"})),
    ("spec.tmgiGroup", bearer(tmgiGroup="g")),
    ("spec.poolRef.name", bearer(poolRef={"name": "other/p"})),
    ("spec.stopTime", bearer(startTime="2040-01-01T00:00:00Z", stopTime="2040-01-01T01:00:00+01:00")),
    *(
        ("spec.startTime", bearer(startTime=it))
        for it in ("2105-01-01T00:00:00Z", "tomorrow", "2040-01-01T00:00:00", "2040-02-30T00:00:00Z")
    ),
    ("spec.restorePolicy", bearer(restorePolicy="Sometimes")),
    ("spec.active", bearer(active="no")),
    ("spec.tmgi", bearer(tmgi="00000100F110")),
    ("spec.userPlane.local.address", bearer(userPlane={"local": LOCAL | {"address": "example.org"}})),
    (
        "spec.userPlane.local.sourceAddresses",
        bearer(userPlane={"local": LOCAL | {"sourceAddresses": ["192.0.2.1", "192.0.2.2"]}}),
    ),
    ("spec.userPlane.rohc.flows", bearer(userPlane={"rohc": {"flows": [{"descriptions": ["deny all"]}]}})),
    ("spec.userPlane.service.name", bearer(userPlane={"service": {"name": "1st"}})),
    ("metadata.name", bearer(name="Fire North")),
    ("metadata.labels", bearer(meta={"labels": {"team": "fire & rescue"}})),
    ("spec", {key: value for key, value in bearer().items() if key != "spec"}),
    *(("spec.size", manifest("TmgiPool", size=it)) for it in (-1, 2001, None)),
    ("spec.peers", bmsc(peers=[])),
    ("spec.peers", bmsc(peers=[{"address": "10.0.0.1:3868", "transport": "TCP"}])),
    ("spec.peers", bmsc(peers=[{"address": "a", "port": 65536, "transport": "TCP"}])),
    ("spec.tls", bmsc(peers=[{"address": "a"}])),
    ("spec.origin.host", bmsc(origin={"host": "two words"})),
    *(("spec.timers.request", bmsc(timers={"request": it})) for it in ("500ms", "5", 5, "1d", "-5s")),
    ("spec.drmp.priorities", bmsc(drmp={"priorities": [{"arp": 1, "drmp": 0}, {"arp": 1, "drmp": 1}]})),
    ("spec.allowedNamespaces", bmsc(allowedNamespaces={"matchExpressions": [{"key": "team", "operator": "In"}]})),
]
