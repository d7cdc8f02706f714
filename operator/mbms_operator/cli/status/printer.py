"""This module writes the text output of `status`: a summary, the problems, recent interruptions, and the tree.

One failure can touch thousands of bearers. So objects with the same problem share one heading, and long lists are cut
unless the user asks for all. Whatever came from the cluster is escaped, and is never read as markup.
"""

import errno
from collections import defaultdict
from collections.abc import Iterator

from rich.console import Console
from rich.text import Text

from mbms_operator.api.model import Json
from mbms_operator.api.role import Role
from mbms_operator.cli.status.findings import NO_LEADER, is_still_interrupted, recent_interruptions
from mbms_operator.cli.status.lease_holder import LeaseState
from mbms_operator.cli.status.tree_printer import trees
from mbms_operator.cli.status.wording import counted, full_name, time_and_age
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.text import name_some, printable

_WIDTH_WITHOUT_TERMINAL = 1000
"""Output to a pipe or a file has this many columns, so that its lines are not wrapped."""
_MAX_MESSAGE = 900
_MOST_PROBLEMS = 20
_MOST_OBJECTS_OF_A_PROBLEM = 20
_MOST_INTERRUPTIONS = 5
_MOST_INTERRUPTED_NAMES = 10
_MOST_UNFOLDED_BEARERS = 30


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Leave a closed pipe to the command, which treats all output formats alike."""
        raise BrokenPipeError(errno.EPIPE, "the output is closed")


def print_status(overview: Json, *, redraw: bool, problems_only: bool, unfolded: bool) -> None:
    """Print the result of `read_overview`. With `redraw`, clear the terminal first."""
    console = _Console()
    if not console.is_terminal:
        console.width = _WIDTH_WITHOUT_TERMINAL
    elif redraw:
        console.clear()
    if problems_only:
        problem_lines = list(_problem_lines(overview["problems"], is_cut=False))
        _print_lines(console, problem_lines or [Text("Nothing is wrong.", "green"), *_standby_lines(overview)])
        return
    _print_lines(console, [*_lease_lines(overview), _summary_line(overview), *_standby_lines(overview)])
    not_yet_said = [problem for problem in overview["problems"] if problem.get("reason") != NO_LEADER]
    problem_lines = list(_problem_lines(not_yet_said, is_cut=not unfolded))
    interruption_lines = list(_interruption_lines(overview, is_cut=not unfolded))
    for heading, lines in (("What is wrong", problem_lines), ("Interruptions of the last day", interruption_lines)):
        if lines:
            _print_lines(console, [Text(), Text(heading, "bold"), *lines])
    is_folded = not unfolded and overview["summary"]["bearers"] > _MOST_UNFOLDED_BEARERS
    for tree in trees(overview, is_folded=is_folded):
        console.print()
        console.print(tree)


def _print_lines(console: Console, lines: list[Text]) -> None:
    console.print(Text("\n").join(lines), soft_wrap=True)


def _lease_lines(overview: Json) -> Iterator[Text]:
    """Yield a line for each Bmsc that may lack an operator. These come first, as all that follows may be stale."""
    for lease in overview["leases"]:
        if "message" in lease:
            style = "bold red" if lease["state"] == LeaseState.NOT_HELD else "yellow"
            yield Text(printable(lease["message"], _MAX_MESSAGE), style)


def _standby_lines(overview: Json) -> Iterator[Text]:
    """Yield a line for each standby. A tenant who may not read the Bmsc learns its role from the objects."""
    for bmsc in overview["bmscs"]:
        summaries = (bmsc, *bmsc["pools"], *bmsc["bearers"])
        if bmsc.get("role") == Role.STANDBY or any(each.get("reason") == Reason.STANDBY for each in summaries):
            yield Text(
                printable(f"Bmsc {bmsc['name']} is a standby, so this cluster has nothing on air for it."), "cyan"
            )


def _summary_line(overview: Json) -> Text:
    summary = overview["summary"]
    counts = [counted(summary[f"{noun.lower()}s"], noun) for noun in ("Bmsc", "pool", "lineup", "bearer")]
    air = f"{summary['onAir']} on air"
    if summary["offAir"]:
        air += f", and {summary['offAir']} off air that should be on"
    line = Text(f"{', '.join(counts)} ({air}). ")
    if overview["problems"]:
        line.append(f"{counted(len(_by_cause(overview['problems'])), 'problem')}.", "bold red")
    else:
        line.append("Nothing is wrong.", "green")
    return line


def _by_cause(problems: list[Json]) -> dict[str, list[Json]]:
    by_cause = defaultdict(list)
    for problem in problems:
        by_cause[": ".join(filter(None, [problem.get("reason"), problem.get("message")]))].append(problem)
    return by_cause


def _problem_lines(problems: list[Json], *, is_cut: bool) -> Iterator[Text]:
    causes = list(_by_cause(problems).items())
    shown_causes = causes[:_MOST_PROBLEMS] if is_cut else causes
    for cause, affected in shown_causes:
        yield Text(printable(cause, _MAX_MESSAGE), "yellow")
        shown = affected[:_MOST_OBJECTS_OF_A_PROBLEM] if is_cut else affected
        yield from map(_affected_line, shown)
        if len(shown) < len(affected):
            yield Text(f"  and {len(affected) - len(shown)} more, which --problems lists", "dim")
    if len(shown_causes) < len(causes):
        yield Text(f"There are {len(causes) - len(shown_causes)} more problems, which --problems lists.", "dim")


def _affected_line(problem: Json) -> Text:
    line = Text.assemble(f"  {problem['kind']} ", (printable(full_name(problem)), "bold"))
    if (since := clock.parse_rfc3339(problem.get("offAirSince"))) is not None:
        line.append(f"  off air since {time_and_age(since)}")
    return line


def _interruption_lines(overview: Json, *, is_cut: bool) -> Iterator[Text]:
    events = recent_interruptions(overview, clock.wall())
    shown = events[:_MOST_INTERRUPTIONS] if is_cut else events
    for time, reason, bearers in shown:
        still_off_air = sum(map(is_still_interrupted, bearers))
        outcome = f"{still_off_air} still off air" if still_off_air else "now over"
        yield Text(f"{printable(reason)} at {time_and_age(time)}: {counted(len(bearers), 'bearer')}, {outcome}")
        names = [printable(full_name(bearer)) for bearer in bearers]
        most = _MOST_INTERRUPTED_NAMES if is_cut else len(names)
        yield Text(f"  {name_some(names, most)}" + (", which --all lists" if len(names) > most else ""), "dim")
    if len(shown) < len(events):
        yield Text(f"There are {len(events) - len(shown)} earlier ones, which --all lists.", "dim")
