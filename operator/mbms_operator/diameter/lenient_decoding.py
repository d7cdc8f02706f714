"""Reading an answer that breaks its grammar, where the flaw leaves its meaning clear.

A faulty request can be refused, and its sender then knows. To discard an answer only hides what was already done.
"""

from collections.abc import Collection

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Avp, Fields, Grammar, GrammarMember, Known, spans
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
"""Base AVPs that never tell what became of a request."""


def read_flawed(
    grammar: Grammar, data: bytes, known: Known, incidental: Collection[Avp], flaws: list[str], group: Avp | None = None
) -> Fields:
    """Adds to `flaws` what it passed over. Raises DiameterError for one that leaves doubt."""
    members, where = {it.avp.key: it for it in grammar.members}, f" in {group.name}" if group else ""
    fields: Fields = {}
    for key, start, data_start, end in spans(data):
        if not (member := members.get(key)):
            Grammar().decode(data[start:end], known)  # An unknown AVP with its M bit may change the meaning (4.1).
            continue
        avp = member.avp
        try:
            if isinstance(avp.content, Grammar):
                value = read_flawed(avp.content, data[data_start:end], known, incidental, flaws, avp)
            else:
                value = Grammar(GrammarMember(avp, False, False)).decode(data[start:end], known)[avp]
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
            raise avp.doubled(data[start:end])
    for avp, required, _ in grammar.members:
        if required and avp not in fields:
            if avp not in incidental:
                raise avp.missing()
            flaws.append(f"{avp.name} is missing{where}")
    return fields
