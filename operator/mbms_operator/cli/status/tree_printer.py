"""This module draws each Bmsc with its objects as a tree, for the end of the text output of `status`.

Tenants and the BM-SC write some of the text, so whatever came from the cluster is escaped and is never read as markup.
"""

from collections import Counter
from collections.abc import Iterator

from rich.text import Text
from rich.tree import Tree

from mbms_operator.api.model import Json
from mbms_operator.cli.status.lease_holder import LeaseState
from mbms_operator.cli.status.wording import counted, full_name, time_and_age
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.text import printable


def trees(overview: Json, *, is_folded: bool) -> Iterator[Tree]:
    """Yield a tree for each Bmsc. With `is_folded`, bearers are only counted. The problems name those at fault."""
    unserved = {lease["bmsc"] for lease in overview["leases"] if lease["state"] == LeaseState.NOT_HELD}
    for bmsc in overview["bmscs"]:
        yield _bmsc_tree(bmsc, stale=bmsc["name"] in unserved, is_folded=is_folded)
    if overview["bearersWithoutPool"]:
        tree = Tree("Without their pool")
        _add_bearers(tree, overview["bearersWithoutPool"], stale=False, is_folded=is_folded)
        yield tree


def _bmsc_tree(bmsc: Json, *, stale: bool, is_folded: bool) -> Tree:
    """Return a Bmsc with all its objects. `stale` means that no operator keeps their status current."""
    label = _label("Bmsc", bmsc, bmsc.get("host"), ", ".join(bmsc.get("features", ())), stale=stale)
    for fact in _bmsc_facts(bmsc):
        label.append("\n" + printable(fact), "dim")
    tree = Tree(label)
    for pool in bmsc["pools"]:
        usage = f"{pool.get('inUse', 0)} in use, {pool.get('allocated', 0)} of {pool['size']} allocated"
        branch = tree.add(_label("TmgiPool", pool, usage, stale=stale))
        _add_bearers(branch, pool["bearers"], stale=stale, is_folded=is_folded)
    _add_bearers(tree, bmsc["bearers"], stale=stale, is_folded=is_folded)
    for lineup in bmsc.get("lineups", ()):
        usage = f"{lineup.get('onAir', 0)} of {lineup.get('selected', 0)} on air"
        selection = f"selects {lineup.get('selector', 'all of its namespace')}"
        tree.add(_label("MbmsLineup", lineup, usage, selection, stale=stale))
    return tree


def _bmsc_facts(bmsc: Json) -> Iterator[str]:
    for peer in bmsc.get("peers", ()):
        state = "connected" if peer.get("connected") else "not connected"
        expiry = peer.get("certificate", {}).get("notAfter")
        yield f"Peer {peer.get('address')} is {state}" + (f", with a certificate until {expiry}" if expiry else "")
    if own := bmsc.get("certificates"):
        yield "Our certificates: " + ", ".join(f"{role} until {dates.get('notAfter')}" for role, dates in own.items())
    if (restarted_at := clock.parse_rfc3339(bmsc.get("lastRestartTime"))) is not None:
        yield f"The BM-SC last restarted at {time_and_age(restarted_at)}"


def _add_bearers(tree: Tree, bearers: list[Json], *, stale: bool, is_folded: bool) -> None:
    if is_folded and bearers:
        phases = Counter(printable(bearer.get("phase", "new")) for bearer in bearers)
        counts = ", ".join(f"{count} {phase}" for phase, count in phases.most_common())
        tree.add(Text.assemble(f"{counted(len(bearers), 'MbmsBearer')}: {counts}", ("  --all lists them", "dim")))
        return
    for bearer in bearers:
        user_plane = bearer.get("userPlane", {})
        flow = f"flow {bearer['flowId']}" if "flowId" in bearer else None
        address = Address(user_plane["address"], user_plane.get("port", 0)) if "address" in user_plane else None
        tree.add(_label("MbmsBearer", bearer, bearer.get("phase"), bearer.get("tmgi"), flow, address, stale=stale))


def _label(kind: str, summary: Json, *details: object, stale: bool) -> Text:
    """Return a line with an object's name, readiness and details, and with the reasons of its problems."""
    readiness = _readiness(summary.get("ready"), stale=stale)
    details_text = "  ".join(printable(detail) for detail in details if detail)
    name = printable(full_name(summary))
    label = Text.assemble(f"{kind} ", (name, "bold"), "  ", readiness, "  ", (details_text, "dim"))
    label.rstrip()
    problems = summary.get("warnings", [])
    if summary.get("ready") is False:
        problems = [summary, *problems]
    for problem in problems:
        label.append("  " + printable(problem.get("reason", "")), "yellow")
    return label


def _readiness(ready: bool | None, *, stale: bool) -> tuple[str, str]:
    """Return the word and the colour for an object's readiness, which is None if the user may not read the object."""
    if ready is None:
        return "", ""
    if not ready:
        return "NOT READY", "red"
    return ("UNKNOWN", "yellow") if stale else ("Ready", "green")
