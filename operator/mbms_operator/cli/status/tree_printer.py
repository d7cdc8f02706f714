"""Drawing the overview in a terminal. Whatever came from the cluster is plain text, never markup."""

from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from mbms_operator.api.model import Json
from mbms_operator.support.address import Address
from mbms_operator.support.text import printable


def print_tree(overview: Json, *, redraw: bool) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 1000
    elif redraw:
        console.clear()
    unserved = {lease["bmsc"] for lease in overview["leases"] if lease["state"] == "NotHeld"}
    for lease in overview["leases"]:
        if "message" in lease:
            console.print(Text(printable(lease["message"], 800), "bold red" if lease["bmsc"] in unserved else "yellow"))
    for bmsc in overview["bmscs"]:
        stale = bmsc["name"] in unserved
        tree = Tree(_label("Bmsc", bmsc, bmsc.get("host"), ", ".join(bmsc.get("features", ())), stale=stale))
        for pool in bmsc["pools"]:
            use = f"{pool.get('inUse', 0)} in use, {pool.get('allocated', 0)} of {pool['size']} allocated"
            _add_bearers(tree.add(_label("TmgiPool", pool, use, stale=stale)), pool["bearers"], stale=stale)
        _add_bearers(tree, bmsc["bearers"], stale=stale)
        for lineup in bmsc.get("lineups", ()):
            use = f"{lineup.get('onAir', 0)} of {lineup.get('selected', 0)} on air"
            tree.add(_label("MbmsLineup", lineup, use, stale=stale))
        console.print(tree)
    if unbound := overview["bearersWithoutPool"]:
        console.print(_add_bearers(Tree("Without their pool"), unbound))
    elif not overview["bmscs"]:
        console.print("There is no Bmsc, TmgiPool or MbmsBearer.")


def _add_bearers(tree: Tree, bearers: list[Json], *, stale: bool = False) -> Tree:
    for bearer in bearers:
        media = bearer.get("userPlane", {})
        flow = f"flow {bearer['flowId']}" if "flowId" in bearer else None
        target = Address(media["address"], media.get("port", 0)) if "address" in media else None
        tree.add(_label("MbmsBearer", bearer, bearer.get("phase"), bearer.get("tmgi"), flow, target, stale=stale))
    return tree


def _label(kind: str, item: Json, *facts: object, stale: bool) -> Text:
    name = "/".join(filter(None, [item.get("namespace"), item["name"]]))
    verdict, colour = {True: ("Ready", "green"), False: ("NOT READY", "red"), None: ("", "")}[item.get("ready")]
    if stale and item.get("ready"):
        verdict, colour = "UNKNOWN", "yellow"
    details = "  ".join(printable(fact) for fact in facts if fact)
    label = Text.assemble(f"{kind} ", (printable(name), "bold"), "  ", (verdict, colour), "  ", (details, "dim"))
    label.rstrip()
    for problem in ([item] if item.get("ready") is False else []) + item.get("warnings", []):
        label.append(
            "\n" + printable(": ".join(filter(None, [problem.get("reason"), problem.get("message")]))), "yellow"
        )
    return label
