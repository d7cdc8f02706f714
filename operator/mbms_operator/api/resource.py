"""An object as the API server last showed it, reduced to what the operator needs.

There is one of these for every bearer in the cluster, so it is kept small.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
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
"""The key under which a body that was trimmed gives the bytes that it had."""
MOST_FINALIZERS = 4
"""Of others'. Any more are not kept."""
_LARGE_OBJECT, _LARGE_SPEC = 16 << 10, 2 << 10
_LABELS = _LARGEST_SELECTOR = 4 << 10
_STREAMS = TypeAdapter(Streams)


@dataclass(frozen=True, slots=True)
class DesiredBearer:
    """A bearer's spec, in the form that decisions use."""

    params: BearerParams
    group: str | None
    active: bool
    stop_time: float | None
    restores: bool
    suspend: bool
    service: ServiceSpec | None
    streams: tuple[tuple[int, str], ...] = ()

    @classmethod
    def of(cls, spec: BearerSpec) -> "DesiredBearer":
        return cls(
            spec.params(),
            spec.tmgi_group,
            spec.active,
            stop_time=unix_time(spec.stop_time) if spec.stop_time else None,
            restores=spec.restore_policy == "Always",
            suspend=spec.suspend,
            service=spec.user_plane.service if spec.user_plane else None,
            streams=tuple((it.port, it.group) for it in spec.user_plane.streams or ()) if spec.user_plane else (),
        )


@dataclass(frozen=True, slots=True)
class InvalidSpec:
    """A spec that an older or edited CRD let through."""

    message: str


UNREAD = InvalidSpec("the spec is large, and there is no room for it")
"""In place of a spec that was not let into memory."""


@dataclass(slots=True)
class Resource:
    kind: Kind
    key: ObjectKey
    uid: str
    version: int
    """The resourceVersion, which orders the states of objects of one kind."""
    generation: int
    created: str
    deleting: bool
    finalizers: tuple[str, ...]
    labels: dict[str, str] | None
    retry: str | None
    spec: Any
    """An Intent for a bearer, else the kind's spec model, or InvalidSpec."""
    bmsc_name: str | None
    """The Bmsc that the spec names, unless it names a pool."""
    pool_name: str | None
    granted_by: str | None
    """The Bmsc whose TMGI a bearer's status shows."""
    stored_status: bytes
    group: str | None = None
    """A bearer's tmgiGroup, which is known even where the rest of its spec cannot be read."""
    reset: str | None = None
    is_large: bool = False
    """A bearer or a pool, each write of which is dear to the API server."""
    unread_streams: tuple[tuple[int, str], ...] = ()
    """The streams of a bearer that keeps its previous values, because the rest of its spec cannot be read."""
    spec_hash: int = 0
    """It tells two specs of one generation apart, which a restore of etcd can bring about."""

    @property
    def version_of_spec(self) -> tuple[int, str | None]:
        """It changes with the spec, and when a retry is asked for."""
        return self.generation, self.retry

    @property
    def status(self) -> Json:
        status: Json = from_json(self.stored_status)
        return status

    @property
    def is_protected(self) -> bool:
        return FINALIZER in self.finalizers

    @property
    def pool_key(self) -> ObjectKey | None:
        return ObjectKey(self.key.namespace, self.pool_name) if self.pool_name else None

    def asks_anew(self, before: "Resource") -> bool:
        """One generation has two specs when a large one is read late, or after a restore."""
        return self.version_of_spec != before.version_of_spec or self.spec is not before.spec

    def reference(self) -> Json:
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
        """`earlier` spares parsing a spec that has not changed.

        `may_keep` gets the bytes of a bearer's spec and of its applied values, each as 0 unless it is large.
        """
        meta, spec, status = body["metadata"], body.get("spec") or {}, body.get("status") or {}
        uid, generation = meta["uid"], meta.get("generation", 0)
        if earlier and earlier.uid == uid:
            key, uid, created = earlier.key, earlier.uid, earlier.created
        else:
            earlier, key, created = None, key_of(body), sys.intern(meta.get("creationTimestamp", ""))
        pool_name = (spec.get("poolRef") or {}).get("name")
        granted_by = (status.get("state") or {}).get("bmsc")
        annotations, stored_status = meta.get("annotations") or {}, to_json(status)
        retry, reset = annotations.get(RETRY_ANNOTATION), annotations.get(RESET_ANNOTATION) if kind is BMSC else None
        size = (body.get(SIZE) or len(to_json(body))) - len(stored_status) if kind in (BEARER, POOL) else 0
        spec_hash = hash((generation, to_json(spec)))
        if kind is BEARER and may_keep and not may_keep(key, *_weight(spec, status, size + len(stored_status))):
            parsed = UNREAD
        elif earlier and earlier.spec_hash == spec_hash and earlier.spec is not UNREAD:
            parsed = earlier.spec
        else:
            parsed = _parse_spec(kind, spec)
        return cls(
            kind,
            key,
            uid,
            version=int(meta["resourceVersion"]),
            generation=generation,
            created=created,
            deleting="deletionTimestamp" in meta,
            finalizers=_finalizers(meta.get("finalizers") or []),
            labels=_labels(kind, meta.get("labels"), earlier),
            retry=retry and retry[:256],
            spec=parsed,
            bmsc_name=None if pool_name else sys.intern((spec.get("bmscRef") or {}).get("name", DEFAULT_BMSC)),
            pool_name=pool_name and sys.intern(pool_name),
            granted_by=granted_by and sys.intern(granted_by),
            stored_status=stored_status,
            group=sys.intern(group) if pool_name and isinstance(group := spec.get("tmgiGroup"), str) else None,
            reset=reset and reset[:256],
            is_large=size > _LARGE_OBJECT,
            unread_streams=_streams(spec) if isinstance(parsed, InvalidSpec) and "applied" in status else (),
            spec_hash=spec_hash,
        )


def key_of(body: Json) -> ObjectKey:
    return ObjectKey(sys.intern(body["metadata"].get("namespace", "")), body["metadata"]["name"])


def _finalizers(names: list[str]) -> tuple[str, ...]:
    if len(names) > MOST_FINALIZERS:
        names = [name for name in names if name != FINALIZER][:MOST_FINALIZERS] + [FINALIZER] * (FINALIZER in names)
    return tuple(map(sys.intern, names))


def _labels(kind: Kind, labels: dict[str, str] | None, earlier: Resource | None) -> dict[str, str] | None:
    if kind is POOL or kind is LINEUP:
        return None
    if earlier and earlier.labels == labels:
        return earlier.labels
    if kind is not BEARER or not labels:
        return labels
    sizes = accumulate(len(key) + len(value) + 64 for key, value in labels.items())
    return {sys.intern(key): value for (key, value), size in zip(labels.items(), sizes, strict=True) if size <= _LABELS}


def _weight(spec: Json, status: Json, size: int) -> tuple[int, int]:
    if size <= _LARGE_SPEC:
        return 0, 0
    on_air = status.get("applied") or {}
    wanted, applied = (size * (size > _LARGE_SPEC) for size in (len(to_json(spec)), len(to_json(on_air))))
    # Beside the same area, a spec has a few more fields than the values on air.
    is_as_applied = applied and spec.get("area") == on_air.get("area") and wanted < applied + 2 * _LARGE_SPEC
    return applied if is_as_applied else wanted, applied


def _streams(spec: Json) -> tuple[tuple[int, str], ...]:
    try:
        streams = _STREAMS.validate_python((spec.get("userPlane") or {}).get("streams") or [])
    except ValidationError:
        return ()
    return tuple((it.port, it.group) for it in streams)


def _parse_spec(kind: Kind, raw: Json) -> Any:
    if not isinstance(kind, CustomKind):
        return None
    if kind is LINEUP and len(to_json(raw)) > _LARGEST_SELECTOR:
        return InvalidSpec("spec.selector: it is longer than 4 KiB")
    try:
        spec = kind.spec.model_validate(raw)
    except ValidationError as error:
        first = error.errors()[0]
        return InvalidSpec(printable(f"{'.'.join(map(str, ('spec', *first['loc'])))}: {first['msg']}"))
    return DesiredBearer.of(spec) if isinstance(spec, BearerSpec) else spec
