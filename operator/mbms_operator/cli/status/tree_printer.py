"""This module draws the overview of `status` as a tree in the terminal.

Tenants and the BM-SC write some of the text, so whatever came from the cluster is escaped and is never read as markup.
"""

from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from mbms_operator.api.model import Json
from mbms_operator.cli.status.lease_holder import LeaseState
from mbms_operator.support.address import Address
from mbms_operator.support.text import printable

_WIDTH_WITHOUT_TERMINAL = 1000
"""Output to a pipe or a file has this many columns, so that its lines are not wrapped."""
_MAX_LEASE_MESSAGE = 800
"""A message about a Lease is cut after this many characters."""


def print_tree(overview: Json, *, redraw: bool) -> None:
    """Print the result of `read_overview`. With `redraw`, clear the terminal first."""
    console = Console()
    if not console.is_terminal:
        console.width = _WIDTH_WITHOUT_TERMINAL
    elif redraw:
        console.clear()
    unserved = {lease["bmsc"] for lease in overview["leases"] if lease["state"] == LeaseState.NOT_HELD}
    for lease in overview["leases"]:
        if "message" in lease:
            style = "bold red" if lease["bmsc"] in unserved else "yellow"
            console.print(Text(printable(lease["message"], _MAX_LEASE_MESSAGE), style))
    for bmsc in overview["bmscs"]:
        console.print(_bmsc_tree(bmsc, stale=bmsc["name"] in unserved))
    if overview["bearersWithoutPool"]:
        tree = Tree("Without their pool")
        _add_bearers(tree, overview["bearersWithoutPool"], stale=False)
        console.print(tree)
    elif not overview["bmscs"]:
        console.print("There is no Bmsc, TmgiPool or MbmsBearer.")


def _bmsc_tree(bmsc: Json, *, stale: bool) -> Tree:
    """Return a Bmsc with all its objects. `stale` means that no operator keeps their status current."""
    tree = Tree(_label("Bmsc", bmsc, bmsc.get("host"), ", ".join(bmsc.get("features", ())), stale=stale))
    for pool in bmsc["pools"]:
        usage = f"{pool.get('inUse', 0)} in use, {pool.get('allocated', 0)} of {pool['size']} allocated"
        branch = tree.add(_label("TmgiPool", pool, usage, stale=stale))
        _add_bearers(branch, pool["bearers"], stale=stale)
    _add_bearers(tree, bmsc["bearers"], stale=stale)
    for lineup in bmsc.get("lineups", ()):
        usage = f"{lineup.get('onAir', 0)} of {lineup.get('selected', 0)} on air"
        tree.add(_label("MbmsLineup", lineup, usage, stale=stale))
    return tree


def _add_bearers(tree: Tree, bearers: list[Json], *, stale: bool) -> None:
    for bearer in bearers:
        user_plane = bearer.get("userPlane", {})
        flow = f"flow {bearer['flowId']}" if "flowId" in bearer else None
        address = Address(user_plane["address"], user_plane.get("port", 0)) if "address" in user_plane else None
        tree.add(_label("MbmsBearer", bearer, bearer.get("phase"), bearer.get("tmgi"), flow, address, stale=stale))


def _label(kind: str, summary: Json, *details: object, stale: bool) -> Text:
    """Return a line with an object's name, readiness and details, and below it a line for each of its problems."""
    name = "/".join(filter(None, [summary.get("namespace"), summary["name"]]))
    readiness = _readiness(summary.get("ready"), stale=stale)
    details_text = "  ".join(printable(detail) for detail in details if detail)
    label = Text.assemble(f"{kind} ", (printable(name), "bold"), "  ", readiness, "  ", (details_text, "dim"))
    label.rstrip()
    problems = summary.get("warnings", [])
    if summary.get("ready") is False:
        problems = [summary, *problems]
    for problem in problems:
        text = ": ".join(filter(None, [problem.get("reason"), problem.get("message")]))
        label.append("\n" + printable(text), "yellow")
    return label


def _readiness(ready: bool | None, *, stale: bool) -> tuple[str, str]:
    """Return the word and the colour for an object's readiness, which is None if the user may not read the object."""
    if ready is None:
        return "", ""
    if not ready:
        return "NOT READY", "red"
    return ("UNKNOWN", "yellow") if stale else ("Ready", "green")
