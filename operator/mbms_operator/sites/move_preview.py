"""Saying what a move would do, for `move --dry-run` and for the question before a move. Nothing is written."""

from typing import NamedTuple

from mbms_operator.sites.move import Move
from mbms_operator.sites.move_situation import MoveSituation
from mbms_operator.sites.site import Site


class MovePreview(NamedTuple):
    """What the command prints before it acts."""

    differences: list[str]
    effects: list[str]
    is_prevented: bool = False
    has_work: bool = True


async def preview(source: Site, target: Site) -> MovePreview:
    move = Move(source, target, lambda _: None)
    situation = await move.situation()
    if situation in (MoveSituation.FINISHED, MoveSituation.FORGETTING):
        return MovePreview([], [f"{target} is already active, so there is nothing to move."], has_work=False)
    if situation is MoveSituation.OPPOSITE_UNFINISHED:
        return MovePreview([], [f"A move from {target.name} is unfinished. The bearers will be led back there."])
    if situation in (MoveSituation.ARRIVING, MoveSituation.ARRIVED):
        return MovePreview([], [f"The move to {target.name} is unfinished, and will be finished."])
    comparison = await move.compare()
    differences = [*comparison.obstacles, *(f"Note: {note}" for note in comparison.notes)]
    if comparison.obstacles:
        is_stopped = (await source.read()).role.is_source
        way_back = f"{source} has stopped for an earlier attempt. To lead back, run move with the contexts swapped."
        return MovePreview([*differences, *([way_back] if is_stopped else [])], [], is_prevented=True)
    effects = [
        f"{comparison.holders} pools and bearers hold TMGIs in {source.name}, and {target.name} has the same objects.",
        f"{target} will take them over with every TMGI, flow and port, and {source.name} will become a standby.",
        f"Every bearer stays on air. Talkers in {source.name} are heard until those in {target.name} can be.",
    ]
    return MovePreview(differences, effects)
