"""Our M3AP values as pycrate writes them. Ids, order and criticality come from pycrate's compiled ASN.1."""

import ipaddress
import struct

from pycrate_asn1dir import M3AP

from mbms_operator.core_network.wire.m3ap_containers import IeErrorType

PDU = M3AP.M3AP_PDU_Descriptions.M3AP_PDU
KINDS = {
    "initiating-message": "initiatingMessage",
    "successful-outcome": "successfulOutcome",
    "unsuccessful-outcome": "unsuccessfulOutcome",
}
_ITEM = "MBMS-Service-associatedLogicalM3-ConnectionItem"


def _members(information_objects):
    return [*information_objects.root, *(information_objects.ext or ())]


def _name(asn1_type):
    return asn1_type._typeref.called[1]


def message(code, outcome):
    """Its procedure's criticality, its name, and the rows of its table."""
    procedures = _members(M3AP.M3AP_PDU_Descriptions.M3AP_ELEMENTARY_PROCEDURES._val)
    procedure = next(it for it in procedures if it["procedureCode"] == code)
    if not (body := procedure.get(KINDS[outcome][0].upper() + KINDS[outcome][1:])):
        return None
    rows = _members(body._cont["protocolIEs"]._cont._cont["id"]._const_tab._val)
    return procedure["criticality"], _name(body), rows


def _plmn(text):
    mcc, mnc = text.split("-")
    digits = [int(it, 16) for it in mcc + (mnc[2:] or "f") + mnc[:2]]
    return bytes(low | high << 4 for low, high in zip(digits[::2], digits[1::2], strict=True))


def _present(**members):
    return {name.replace("_", "-"): value for name, value in members.items() if value is not None}


def _qos(qos):
    arp = {
        "priorityLevel": qos.arp.priority,
        "pre-emptionCapability": "may-trigger-pre-emption" if qos.arp.may_preempt else "shall-not-trigger-pre-emption",
        "pre-emptionVulnerability": "pre-emptable" if qos.arp.preemptible else "not-pre-emptable",
    }
    rates = {"mBMS-E-RAB-MaximumBitrateDL": qos.max_bitrate, "mBMS-E-RAB-GuaranteedBitrateDL": qos.guaranteed_bitrate}
    extension = {"id": 17, "criticality": "ignore", "extensionValue": ("AllocationAndRetentionPriority", arp)}
    return {"qCI": qos.qci, "gbrQosInformation": rates, "iE-Extensions": [extension]}


def _connections(connections, criticality):
    items = (_present(mME_MBMS_M3AP_ID=it.mme_id, mCE_MBMS_M3AP_ID=it.mce_id) for it in connections)
    return [{"id": 14, "criticality": criticality, "value": (_ITEM, it)} for it in items]


def _diagnostics(it):
    errors = {IeErrorType.MISSING: "missing", IeErrorType.NOT_UNDERSTOOD: "not-understood"}
    return _present(
        procedureCode=it.procedure,
        triggeringMessage=it.trigger,
        procedureCriticality=it.criticality and it.criticality.value,
        iEsCriticalityDiagnostics=it.ies
        and [{"iECriticality": ie.criticality.value, "iE-ID": ie.id, "typeOfError": errors[ie.flaw]} for ie in it.ies],
    )


_VALUES = {
    "MME-MBMS-M3AP-ID": int,
    "MCE-MBMS-M3AP-ID": int,
    "TMGI": lambda it: {"pLMNidentity": bytes.fromhex(it[6:]), "serviceID": bytes.fromhex(it[:6])},
    "MBMS-Session-ID": lambda it: bytes([it]),
    "MBMS-E-RAB-QoS-Parameters": _qos,
    "MBMS-Session-Duration": lambda it: (it % 86400 << 7 | it // 86400).to_bytes(3),
    "MBMS-Service-Area": lambda it: struct.pack(f"!B{len(it)}H", len(it) - 1, *it),
    "MinimumTimeToMBMSDataTransfer": lambda it: bytes([it - 1]),
    "TNL-Information": lambda it: {
        "iPMCAddress": ipaddress.ip_address(it.group).packed,
        "iPSourceAddress": ipaddress.ip_address(it.source).packed,
        "gTP-DLTEID": it.teid.to_bytes(4),
    },
    "Absolute-Time-ofMBMS-Data": lambda it: (it, 64),
    "Reestablishment": lambda _: "true",
    "MBMS-Cell-List": lambda cells: [
        {"pLMN-Identity": _plmn(it.plmn), "eUTRANcellIdentifier": (it.eci, 28)} for it in cells
    ],
    "CriticalityDiagnostics": _diagnostics,
    "Cause": tuple,
    "TimeToWait": "v{}s".format,
    "ResetType": lambda it: ("partOfM3-Interface", _connections(it, "reject")) if it else ("m3-Interface", "reset-all"),
    "MBMS-Service-associatedLogicalM3-ConnectionListResAck": lambda it: _connections(it, "ignore"),
    "Global-MCE-ID": lambda it: _present(
        pLMN_Identity=_plmn(it.plmn),
        mCE_ID=it.id.to_bytes(2),
        extendedMCE_ID=None if it.extension is None else bytes([it.extension]),
    ),
    "MCEname": str,
    "MBMSServiceAreaListItem": lambda areas: [it.to_bytes(2) for it in areas],
}


def value_of(pdu):
    criticality, name, rows = message(pdu.procedure.code, pdu.outcome)
    by_id = {ie.id: value for ie, value in pdu.ies.items()}
    ies = [
        {"id": row["id"], "criticality": row["criticality"], "value": (kind, _VALUES[kind](by_id[row["id"]]))}
        for row in rows
        if row["id"] in by_id and (kind := _name(row["Value"]))
    ]
    body = {"procedureCode": pdu.procedure.code, "criticality": criticality, "value": (name, {"protocolIEs": ies})}
    return KINDS[pdu.outcome], body


def encode(value):
    PDU.set_val(value)
    return PDU.to_aper()


def decode(data):
    PDU.from_aper(data)
    return PDU.get_val()
