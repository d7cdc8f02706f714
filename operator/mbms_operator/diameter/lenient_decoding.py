"""This module decodes an answer that breaks its grammar, as long as the flaws leave its meaning clear.

`Application.decode` comes here only after strict decoding has failed, so this code need not be fast. Requests get no
such leniency, because a faulty request can be refused and its sender then knows. Discarding an answer would only hide
what the peer has already done.
"""

from collections.abc import Collection

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Avp, Fields, Grammar, Known, optional, spans
from mbms_operator.diameter.errors import DiameterError

INCIDENTAL = (
    base.SESSION_ID,  # The header pairs an answer with its request.
    base.ORIGIN_REALM,
    base.VENDOR_ID,
    base.AUTH_SESSION_STATE,
    base.DRMP,
    base.ERROR_MESSAGE,
    base.ERROR_REPORTING_HOST,
    base.PROXY_INFO,
    base.LOAD,
    base.HOST_IP_ADDRESS,
    base.PRODUCT_NAME,
    base.FIRMWARE_REVISION,
)
"""These base AVPs never tell what became of a request, so an answer is usable if they are missing or malformed."""


def read_flawed(
    grammar: Grammar, data: bytes, known: Known, incidental: Collection[Avp], flaws: list[str], group: Avp | None = None
) -> Fields:
    """Decode `data`, and append a description of each tolerated flaw to `flaws`.

    An `incidental` AVP may be missing, malformed or repeated. Any other AVP may be repeated only with the same value.
    Every other flaw leaves the meaning in doubt, and raises DiameterError. `group` is the AVP that encloses `data`.
    """
    members = {member.avp.key: member for member in grammar.members}
    where = f" in {group.name}" if group else ""
    fields: Fields = {}
    for key, start, data_start, end in spans(data):
        whole = data[start:end]
        member = members.get(key)
        if member is None:
            # An empty grammar raises for an unknown AVP with its M bit set, which may change the meaning (4.1).
            Grammar().decode(whole, known)
            continue
        avp = member.avp
        try:
            if isinstance(avp.content, Grammar):
                value = read_flawed(avp.content, data[data_start:end], known, incidental, flaws, avp)
            else:
                value = Grammar(optional(avp)).decode(whole, known)[avp]
        except DiameterError as error:
            if avp not in incidental:
                raise
            flaws.append(str(error))
            continue
        if member.repeats:
            fields.setdefault(avp, []).append(value)
        elif avp not in fields:
            fields[avp] = value
        elif avp in incidental or fields[avp] == value:
            flaws.append(f"{avp.name} occurs twice{where}")
        else:
            raise avp.doubled(whole)
    _check_required(grammar, fields, incidental, flaws, where)
    return fields


def _check_required(
    grammar: Grammar, fields: Fields, incidental: Collection[Avp], flaws: list[str], where: str
) -> None:
    """Record a flaw for each required AVP that is missing but incidental. Raise DiameterError for any other."""
    for avp, required, _ in grammar.members:
        if required and avp not in fields:
            if avp not in incidental:
                raise avp.missing()
            flaws.append(f"{avp.name} is missing{where}")
