"""This module defines what the sidecar knows of each lineup or bearer that it follows."""

import asyncio
from dataclasses import dataclass, field

from mbms_operator.api.kinds import Kind, ObjectKey
from mbms_operator.support.logs import LogExtra, about_object


@dataclass(eq=False)
class FollowedObject:
    """`Sidecar` keeps this up to date, and `MediaReporter` reads it."""

    kind: Kind
    key: ObjectKey
    looked_up: asyncio.Event = field(default_factory=asyncio.Event)
    is_watched: bool = False
    is_standby: bool = False
    """The object's Bmsc is a standby in this cluster, so it is no fault that nothing is on air."""
    logged_summary: str = ""

    @property
    def log_extra(self) -> LogExtra:
        return about_object(self.kind.name, self.key)

    def note_contact(self, is_watched: bool) -> None:
        self.is_watched = is_watched
