"""This module converts the lab's M3AP values to pycrate's, so that tests can check the codec against pycrate.

The ids, the order and the criticality of the IEs come from pycrate's compiled ASN.1, and not from the lab's tables.
"""

import ipaddress
import struct

from pycrate_asn1dir import M3AP

from mbms_operator.core_network.wire.m3ap_containers import IeErrorType
from mbms_operator.mb2.values import decode_plmn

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
    """Return the procedure's criticality, the message's name and its table, or None if there is no such message."""
    procedures = _members(M3AP.M3AP_PDU_Descriptions.M3AP_ELEMENTARY_PROCEDURES._val)
    procedure = next(candidate for candidate in procedures if candidate["procedureCode"] == code)
    if not (body := procedure.get(KINDS[outcome][0].upper() + KINDS[outcome][1:])):
        return None
    rows = _members(body._cont["protocolIEs"]._cont._cont["id"]._const_tab._val)
    return procedure["criticality"], _name(body), rows


def _plmn(text):
    mcc, mnc = text.split("-")
    digits = [int(digit, 16) for digit in mcc + "f" * (3 - len(mnc)) + mnc]
    return bytes(low | high << 4 for low, high in zip(digits[::2], digits[1::2], strict=True))


def _tmgi(tmgi):
    """To pycrate a PLMN is three plain octets, so only tshark can check their order. See test_media.py."""
    return {"pLMNidentity": _plmn(decode_plmn(bytes.fromhex(tmgi[6:]))), "serviceID": bytes.fromhex(tmgi[:6])}


def _present(**members):
    """Return the members that have a value, under their ASN.1 names."""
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
    items = (_present(mME_MBMS_M3AP_ID=ids.mme_id, mCE_MBMS_M3AP_ID=ids.mce_id) for ids in connections)
    return [{"id": 14, "criticality": criticality, "value": (_ITEM, item)} for item in items]


def _diagnostics(diagnostics):
    errors = {IeErrorType.MISSING: "missing", IeErrorType.NOT_UNDERSTOOD: "not-understood"}
    return _present(
        procedureCode=diagnostics.procedure,
        triggeringMessage=diagnostics.trigger,
        procedureCriticality=diagnostics.criticality and diagnostics.criticality.value,
        iEsCriticalityDiagnostics=diagnostics.ies
        and [
            {"iECriticality": ie.criticality.value, "iE-ID": ie.id, "typeOfError": errors[ie.error_type]}
            for ie in diagnostics.ies
        ],
    )


_VALUES = {
    "MME-MBMS-M3AP-ID": int,
    "MCE-MBMS-M3AP-ID": int,
    "TMGI": _tmgi,
    "MBMS-Session-ID": lambda number: bytes([number]),
    "MBMS-E-RAB-QoS-Parameters": _qos,
    "MBMS-Session-Duration": lambda seconds: (seconds % 86400 << 7 | seconds // 86400).to_bytes(3),
    "MBMS-Service-Area": lambda codes: struct.pack(f"!B{len(codes)}H", len(codes) - 1, *codes),
    "MinimumTimeToMBMSDataTransfer": lambda seconds: bytes([seconds - 1]),
    "TNL-Information": lambda tunnel: {
        "iPMCAddress": ipaddress.ip_address(tunnel.group).packed,
        "iPSourceAddress": ipaddress.ip_address(tunnel.source).packed,
        "gTP-DLTEID": tunnel.teid.to_bytes(4),
    },
    "Absolute-Time-ofMBMS-Data": lambda time: (time, 64),
    "Reestablishment": lambda _: "true",
    "MBMS-Cell-List": lambda cells: [
        {"pLMN-Identity": _plmn(cell.plmn), "eUTRANcellIdentifier": (cell.eci, 28)} for cell in cells
    ],
    "CriticalityDiagnostics": _diagnostics,
    "Cause": tuple,
    "TimeToWait": "v{}s".format,
    "ResetType": lambda named: (
        ("partOfM3-Interface", _connections(named, "reject")) if named else ("m3-Interface", "reset-all")
    ),
    "MBMS-Service-associatedLogicalM3-ConnectionListResAck": lambda named: _connections(named, "ignore"),
    "Global-MCE-ID": lambda identity: _present(
        pLMN_Identity=_plmn(identity.plmn),
        mCE_ID=identity.id.to_bytes(2),
        extendedMCE_ID=None if identity.extension is None else bytes([identity.extension]),
    ),
    "MCEname": str,
    "MBMSServiceAreaListItem": lambda areas: [code.to_bytes(2) for code in areas],
}


def value_of(pdu):
    """Return a PDU in the form in which pycrate takes and returns it."""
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
