"""Taking in what the watches say about bearers, pools and lineups: their arrival, their specs and their end."""

from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile.bearer.records import Bearer, Record
from mbms_operator.reconcile.store.bearer_status import read_bearer, read_service
from mbms_operator.reconcile.store.writer import Writer
from mbms_operator.reconcile.wiring import Parts
from mbms_operator.support.clock import Moment

_GATHERING = 0.25


class Arrivals:
    def __init__(self, parts: Parts, writer: Writer) -> None:
        self._parts = parts
        self._writer = writer
        self._gathered: list[Record] = []

    def observe(self, resource: Resource, now: float) -> None:
        members, writer = self._parts.members, self._writer
        if resource.kind is LINEUP:
            writer.lineups.observe(resource)
            return
        if not (record := members.find(resource)):
            writer.queue.note_arrival(self._add(resource, now))
            return
        before = record.resource
        members.update(record, resource)
        if resource.asks_anew(before) or before.deleting != resource.deleting:
            writer.queue.note_arrival(record)
            self._parts.agenda.add(record)
        elif resource.is_protected and not before.is_protected and writer.queue.is_behind_backlog(record):
            # In a burst, finalizers land one by one. Taken together, they share an allocation and a journal write.
            self._gathered.append(record)
            self._parts.deadlines.set_if_sooner("gathering", now + _GATHERING, self._take_gathered)
        elif before.finalizers != resource.finalizers:
            self._parts.agenda.add(record)
        elif not writer.is_writing(record) or before.labels is not resource.labels:
            writer.mark(record)  # Someone else may have written its status.

    def remove(self, resource: Resource, at: Moment) -> None:
        if resource.kind is LINEUP:
            self._writer.lineups.remove(resource)
        elif record := self._parts.members.find(resource):
            if isinstance(record, Bearer):
                self._parts.review.forget(record, at)
            else:
                self._parts.members.remove(record)
            self._writer.forget(record)
            self._parts.wake()

    def _add(self, resource: Resource, now: float) -> Record:
        if resource.kind is not BEARER:
            return self._parts.members.add_pool(resource)
        bearer = self._parts.members.add_bearer(read_bearer(resource, status := resource.status, now))
        self._writer.exposures.take_over(bearer, read_service(status))
        return bearer

    def _take_gathered(self) -> None:
        gathered, self._gathered = self._gathered, []
        self._parts.agenda.add_each(gathered)
