"""Applying watch events about bearers, pools and lineups: their arrival, their changes and their removal.

The runner passes each event here. Status is read only when an object first arrives. After that, memory is the truth and
an event brings only the spec and the metadata, so a stale event cannot repeat a request.
"""

from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.api.resource import Resource
from mbms_operator.reconcile.bearer.records import Bearer, ObjectRecord
from mbms_operator.reconcile.components import RunnerComponents
from mbms_operator.reconcile.store.bearer_status import read_bearer, read_service
from mbms_operator.reconcile.store.status_writer import StatusWriter
from mbms_operator.support.clock import ClockReading

_GATHERING = 0.25
"""In a burst, objects whose finalizer has been stored are enqueued together after this many seconds."""


class WatchEventHandler:
    """Updates the index from a watch event, and enqueues the object if the change matters."""

    def __init__(self, components: RunnerComponents, writer: StatusWriter) -> None:
        self._components = components
        self._writer = writer
        self._gathered: list[ObjectRecord] = []

    def observe(self, resource: Resource, now: float) -> None:
        index = self._components.index
        writer = self._writer
        if resource.kind is LINEUP:
            writer.lineups.observe(resource)
            return
        if not (record := index.find(resource)):
            writer.queue.note_arrival(self._add(resource, now))
            return
        before = record.resource
        index.update(record, resource)
        if resource.asks_anew(before) or before.deleting != resource.deleting:
            writer.queue.note_arrival(record)
            self._components.work_queue.add(record)
        elif resource.is_protected and not before.is_protected and writer.queue.is_behind_backlog(record):
            # In a burst, finalizers land one by one. Taken together, they share an allocation and a journal write.
            self._gathered.append(record)
            self._components.deadlines.set_if_sooner("gathering", now + _GATHERING, self._take_gathered)
        elif before.finalizers != resource.finalizers:
            self._components.work_queue.add(record)
        elif not writer.is_writing(record) or before.labels is not resource.labels:
            writer.enqueue(record)  # Someone else may have written its status.

    def remove(self, resource: Resource, at: ClockReading) -> None:
        if resource.kind is LINEUP:
            self._writer.lineups.remove(resource)
        elif record := self._components.index.find(resource):
            if isinstance(record, Bearer):
                self._components.reconciler.forget(record, at)
            else:
                self._components.index.remove(record)
            self._writer.forget(record)
            self._components.wake()

    def _add(self, resource: Resource, now: float) -> ObjectRecord:
        if resource.kind is not BEARER:
            return self._components.index.add_pool(resource)
        status = resource.status
        bearer = self._components.index.add_bearer(read_bearer(resource, status, now))
        self._writer.service_sync.take_over(bearer, read_service(status))
        return bearer

    def _take_gathered(self) -> None:
        gathered, self._gathered = self._gathered, []
        self._components.work_queue.add_each(gathered)
