"""Matches the rows of `mb2.bearer_fields.BEARER_FIELDS` with the pydantic fields of a bearer's spec.

`broadcast` calls `bind_fields` once, at import, and converts in both directions from the result. A pydantic field
without a row would be accepted by the API server and never reach the BM-SC, so any mismatch fails the import.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, get_args

from mbms_operator.api.model import ApiModel
from mbms_operator.mb2.bearer_fields import BEARER_FIELDS
from mbms_operator.mb2.params import BearerParams


class Conversion(NamedTuple):
    """Converts a field whose type in the spec differs from its type in `BearerParams`. Neither function gets None."""

    from_spec: Callable[[Any], Any]
    to_json: Callable[[Any], Any]


class FieldBinding(NamedTuple):
    """Says where one attribute of `BearerParams` is found in the spec."""

    name: str
    attributes: tuple[str, ...]
    """These attributes lead from the spec's model to the value, as in `("user_plane", "fec")`."""
    keys: tuple[str, ...]
    """These keys lead to the value in JSON, as in `("userPlane", "fec")`."""
    default: object
    """`BearerParams` has this value while the field is unset."""
    conversion: Conversion | None


class _SpecField(NamedTuple):
    """Describes one pydantic field, at any depth of the spec."""

    path: str
    attributes: tuple[str, ...]
    is_object: bool


def bind_fields(model: type[ApiModel], conversions: Mapping[str, Conversion]) -> tuple[FieldBinding, ...]:
    """Return a binding for each row, in the order of the model's fields. Raise TypeError if the two do not match."""
    spec_fields = list(_walk(model, "", ()))
    _check_rows(spec_fields, conversions)
    _check_spec_fields(spec_fields)
    names_by_path = {row.spec_path: row.name for row in BEARER_FIELDS}
    bindings = []
    for path, attributes, _ in spec_fields:
        if name := names_by_path.get(path):
            default = BearerParams._field_defaults.get(name)
            bindings.append(FieldBinding(name, attributes, tuple(path.split(".")), default, conversions.get(name)))
    return tuple(bindings)


def _walk(model: type[ApiModel], prefix: str, parents: tuple[str, ...]) -> Iterator[_SpecField]:
    """Yield the model's fields and those of the objects within it. A list counts as one field."""
    for attribute, field in model.model_fields.items():
        path = f"{prefix}{field.alias}"
        attributes = (*parents, attribute)
        nested = _model_in(field.annotation)
        yield _SpecField(path, attributes, is_object=nested is not None)
        if nested:
            yield from _walk(nested, f"{path}.", attributes)


def _model_in(annotation: Any) -> type[ApiModel] | None:
    """Return the model of a field that is annotated `Model` or `Model | None`."""
    choices = get_args(annotation) if type(None) in get_args(annotation) else (annotation,)
    return next((choice for choice in choices if isinstance(choice, type) and issubclass(choice, ApiModel)), None)


def _check_rows(spec_fields: list[_SpecField], conversions: Mapping[str, Conversion]) -> None:
    by_path = {field.path: field for field in spec_fields}
    for row in BEARER_FIELDS:
        if row.spec_path not in by_path:
            raise TypeError(f"BEARER_FIELDS has a row for spec.{row.spec_path}: add that field in api/broadcast.py")
        if by_path[row.spec_path].is_object and row.name not in conversions:
            raise TypeError(f"spec.{row.spec_path} is an object: add {row.name} to _CONVERSIONS in api/broadcast.py")


def _check_spec_fields(spec_fields: list[_SpecField]) -> None:
    covered = tuple(f"{row.spec_path}." for row in BEARER_FIELDS)
    for field in spec_fields:
        if not field.is_object and not f"{field.path}.".startswith(covered):
            raise TypeError(
                f"spec.{field.path} would never be sent: add its row to BEARER_FIELDS in mb2/bearer_fields.py, "
                "or move it to api/bearer.py if it is not meant for the BM-SC"
            )
