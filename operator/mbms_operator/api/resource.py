"""Holds an object as the API server last showed it, reduced to what the operator needs.

The informer's cache calls `Resource.parse` for each watch event, and the reconciler reads the result. There is a
`Resource` for every bearer in the cluster, so it is kept small: repeated strings are interned, status stays as JSON
bytes, and whatever a tenant could make large is cut or counted against a budget.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json, to_json

from mbms_operator.api.bearer import BearerSpec, ServiceSpec
from mbms_operator.api.common import DEFAULT_BMSC, FINALIZER, RESET_ANNOTATION, RETRY_ANNOTATION
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, CustomKind, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.scalars import unix_time
from mbms_operator.api.streams import Streams
from mbms_operator.mb2.params import BearerParams
from mbms_operator.support.text import printable

SIZE = "size"
"""When the watch filter trims a body, it stores the original size in bytes under this key."""
MOST_FINALIZERS = 4
"""A `Resource` keeps at most this many finalizers of other controllers, beside the operator's own."""
_LARGE_OBJECT_BYTES = 16 << 10
"""An object that is larger than this, without its status, is slow for the API server to write."""
_LARGE_SPEC_BYTES = 2 << 10
"""A bearer's spec that is larger than this counts against the memory budget for large specs."""
_MAX_SELECTOR_BYTES = 4 << 10
_MAX_LABEL_BYTES = 4 << 10
"""A bearer's labels are kept up to this size, and a lineup's selector does not see the rest."""
_LABEL_OVERHEAD_BYTES = 64
"""Each label counts this much beside its text, so that many tiny labels reach the limit too."""
MAX_ANNOTATION_LENGTH = 256
"""The values of the retry and reset annotations are cut to this many characters."""
_STREAMS = TypeAdapter(Streams)


@dataclass(frozen=True, slots=True)
class DesiredBearer:
    """Holds a bearer's parsed spec, in the form that the reconciler's decisions use."""

    params: BearerParams
    group: str | None
    active: bool
    stop_time: float | None
    restores: bool
    """The bearer is started again after a loss, because its restorePolicy is Always."""
    suspend: bool
    service: ServiceSpec | None
    streams: tuple[tuple[int, str], ...] = ()
    """Each pair has a local port and a multicast group."""
    shared_ports: tuple[int, ...] = ()
    """The spec says of these ports that other bearers are meant to have them too."""

    @classmethod
    def of(cls, spec: BearerSpec) -> "DesiredBearer":
        user_plane = spec.user_plane
        streams = user_plane.streams if user_plane else None
        return cls(
            spec.params(),
            spec.tmgi_group,
            spec.active,
            stop_time=unix_time(spec.stop_time) if spec.stop_time else None,
            restores=spec.restore_policy == "Always",
            suspend=spec.suspend,
            service=user_plane.service if user_plane else None,
            streams=tuple((stream.port, stream.group) for stream in streams) if streams else (),
            shared_ports=tuple(stream.port for stream in streams if stream.shared) if streams else (),
        )

    def is_due(self, wall: float) -> bool:
        """Return whether the bearer is active, and that time lies between its start time and its stop time."""
        has_stopped = self.stop_time is not None and wall >= self.stop_time
        return self.active and not has_stopped and not self.params.starts_after(wall)


@dataclass(frozen=True, slots=True)
class InvalidSpec:
    """Takes the place of a spec that cannot be used, such as one that an older or edited CRD let through."""

    message: str


UNREAD = InvalidSpec("the spec is large, and there is no room for it")
"""This takes the place of a large spec that was not parsed, because the memory budget had no room for it."""


@dataclass(slots=True)
class Resource:
    """Holds the metadata, the parsed spec and the stored status of one object of any kind."""

    kind: Kind
    key: ObjectKey
    uid: str
    version: int
    """This is the resourceVersion, which orders the states of the objects of one kind."""
    generation: int
    created: str
    deleting: bool
    finalizers: tuple[str, ...]
    labels: dict[str, str] | None
    retry: str | None
    """This is the value of the retry annotation."""
    spec: Any
    """This is a `DesiredBearer` for a bearer, the spec's model for the other custom kinds, or an `InvalidSpec`."""
    bmsc_name: str | None
    """The spec names this Bmsc. It is None if the spec names a pool, because the pool then decides."""
    pool_name: str | None
    granted_by: str | None
    """This Bmsc granted the TMGI that a bearer's status shows."""
    stored_status: bytes
    group: str | None = None
    """A bearer's tmgiGroup is kept here, so that it is known even if the rest of the spec cannot be read."""
    reset: str | None = None
    """This is the value of a Bmsc's reset annotation."""
    is_large: bool = False
    """The object is a bearer or a pool that is so large that each write of it is slow at the API server."""
    unread_streams: tuple[tuple[int, str], ...] = ()
    """These are the streams of a bearer that keeps its previous values, because the rest of its spec cannot be read."""
    spec_hash: int = 0
    """The hash tells two specs of one generation apart, as after a restore of etcd. It is valid only in this process.
    """

    @property
    def version_of_spec(self) -> tuple[int, str | None]:
        """Return a value that changes with the spec, and when a retry is asked for."""
        return self.generation, self.retry

    @property
    def status(self) -> Json:
        """Return the stored status. Each call parses it again."""
        status: Json = from_json(self.stored_status)
        return status

    @property
    def is_protected(self) -> bool:
        """Return whether the object has the operator's finalizer."""
        return FINALIZER in self.finalizers

    @property
    def pool_key(self) -> ObjectKey | None:
        return ObjectKey(self.key.namespace, self.pool_name) if self.pool_name else None

    def asks_anew(self, before: "Resource") -> bool:
        """Return whether the spec has changed since `before`, or a retry was asked for.

        The generation alone does not tell. One generation has two specs when a large spec is read late, or after a
        restore of etcd.
        """
        return self.version_of_spec != before.version_of_spec or self.spec is not before.spec

    def reference(self) -> Json:
        """Return the fields by which an Event or an ownerReference names this object."""
        return {
            "apiVersion": self.kind.api_version,
            "kind": self.kind.name,
            "name": self.key.name,
            "uid": self.uid,
        }

    @classmethod
    def parse(
        cls,
        kind: Kind,
        body: Json,
        earlier: "Resource | None" = None,
        may_keep: Callable[[ObjectKey, int, int], bool] | None = None,
    ) -> "Resource":
        """Reduce an object from the API server to a `Resource`.

        `earlier` is the cached state of the object. Its spec is reused if that has not changed, which spares parsing.

        `may_keep` decides whether a bearer's spec fits into memory. It gets the bytes of the spec and of
        `status.applied`, each as 0 unless it is large. A spec that does not fit becomes `UNREAD`.
        """
        # This runs for every watch event, so it is one function.
        meta = body["metadata"]
        spec = body.get("spec") or {}
        status = body.get("status") or {}
        annotations = meta.get("annotations") or {}
        generation = meta.get("generation", 0)

        uid = meta["uid"]
        if earlier and earlier.uid == uid:
            # Sharing the earlier values keeps only one copy of each in memory.
            key = earlier.key
            uid = earlier.uid
            created = earlier.created
        else:
            earlier = None
            key = key_of(body)
            created = sys.intern(meta.get("creationTimestamp", ""))

        stored_status = to_json(status)
        size_without_status = 0
        if kind in (BEARER, POOL):
            size_without_status = (body.get(SIZE) or len(to_json(body))) - len(stored_status)

        spec_hash = hash((generation, to_json(spec)))
        fits = True
        if kind is BEARER and may_keep:
            fits = may_keep(key, *_budgeted_bytes(spec, status, size_without_status + len(stored_status)))
        if not fits:
            parsed = UNREAD
        elif earlier and earlier.spec_hash == spec_hash and earlier.spec is not UNREAD:
            parsed = earlier.spec
        else:
            parsed = _parse_spec(kind, spec)
        keeps_previous_values = isinstance(parsed, InvalidSpec) and "applied" in status

        pool_name = (spec.get("poolRef") or {}).get("name")
        group = spec.get("tmgiGroup") if pool_name else None
        granted_by = (status.get("state") or {}).get("bmsc")
        retry = annotations.get(RETRY_ANNOTATION)
        reset = annotations.get(RESET_ANNOTATION) if kind is BMSC else None
        return cls(
            kind,
            key,
            uid,
            version=int(meta["resourceVersion"]),
            generation=generation,
            created=created,
            deleting="deletionTimestamp" in meta,
            finalizers=_kept_finalizers(meta.get("finalizers") or []),
            labels=_kept_labels(kind, meta.get("labels"), earlier),
            retry=retry and retry[:MAX_ANNOTATION_LENGTH],
            spec=parsed,
            bmsc_name=None if pool_name else sys.intern((spec.get("bmscRef") or {}).get("name", DEFAULT_BMSC)),
            pool_name=pool_name and sys.intern(pool_name),
            granted_by=granted_by and sys.intern(granted_by),
            stored_status=stored_status,
            group=sys.intern(group) if isinstance(group, str) else None,
            reset=reset and reset[:MAX_ANNOTATION_LENGTH],
            is_large=size_without_status > _LARGE_OBJECT_BYTES,
            unread_streams=_streams_alone(spec) if keeps_previous_values else (),
            spec_hash=spec_hash,
        )


def key_of(body: Json) -> ObjectKey:
    return ObjectKey(sys.intern(body["metadata"].get("namespace", "")), body["metadata"]["name"])


def _kept_finalizers(names: list[str]) -> tuple[str, ...]:
    """Return the first few finalizers, and always the operator's own if the object has it."""
    if len(names) <= MOST_FINALIZERS:
        return tuple(map(sys.intern, names))
    kept = [name for name in names if name != FINALIZER][:MOST_FINALIZERS]
    if FINALIZER in names:
        kept.append(FINALIZER)
    return tuple(map(sys.intern, kept))


def _kept_labels(kind: Kind, labels: dict[str, str] | None, earlier: Resource | None) -> dict[str, str] | None:
    """Return the labels that a selector may need. Nothing selects pools or lineups, and a bearer's labels are cut."""
    if kind is POOL or kind is LINEUP:
        return None
    if earlier and earlier.labels == labels:
        return earlier.labels
    if kind is not BEARER or not labels:
        return labels
    kept = {}
    size = 0
    for key, value in labels.items():
        size += len(key) + len(value) + _LABEL_OVERHEAD_BYTES
        if size > _MAX_LABEL_BYTES:
            break
        kept[sys.intern(key)] = value
    return kept


def _budgeted_bytes(spec: Json, status: Json, object_size: int) -> tuple[int, int]:
    """Return the bytes that a bearer's spec and its `status.applied` count against the budget for large specs."""
    if object_size <= _LARGE_SPEC_BYTES:
        return 0, 0
    applied = status.get("applied") or {}
    spec_size = len(to_json(spec))
    if spec_size <= _LARGE_SPEC_BYTES:
        spec_size = 0
    applied_size = len(to_json(applied))
    if applied_size <= _LARGE_SPEC_BYTES:
        return spec_size, 0
    # A spec has a few more fields than the values on air. With the same area, it still counts as the same size.
    is_as_applied = spec.get("area") == applied.get("area") and spec_size < applied_size + 2 * _LARGE_SPEC_BYTES
    return applied_size if is_as_applied else spec_size, applied_size


def _streams_alone(spec: Json) -> tuple[tuple[int, str], ...]:
    """Return the streams of a spec whose other fields cannot be read, or none if the streams are invalid too."""
    try:
        streams = _STREAMS.validate_python((spec.get("userPlane") or {}).get("streams") or [])
    except ValidationError:
        return ()
    return tuple((stream.port, stream.group) for stream in streams)


def _parse_spec(kind: Kind, raw: Json) -> Any:
    """Return the value for `Resource.spec`, which is None for a built-in kind."""
    if not isinstance(kind, CustomKind):
        return None
    if kind is LINEUP and len(to_json(raw)) > _MAX_SELECTOR_BYTES:
        return InvalidSpec("spec.selector: it is longer than 4 KiB")
    try:
        spec = kind.spec.model_validate(raw)
    except ValidationError as error:
        first = error.errors()[0]
        path = ".".join(map(str, ("spec", *first["loc"])))
        return InvalidSpec(printable(f"{path}: {first['msg']}"))
    return DesiredBearer.of(spec) if isinstance(spec, BearerSpec) else spec
