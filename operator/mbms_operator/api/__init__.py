"""Defines the custom resources as pydantic models: the one source of the CRDs, validation and the field reference.

`bmsc`, `pool`, `bearer` and `lineup` each hold one kind. `crd` turns the models into CRDs, and `resource` holds the
form in which the operator caches an object.

The docstring of a model's field is its description in `kubectl explain` and docs/reference.md, so write it for users
and then run `make generate`. The docstring of a class is only for readers of the code.
"""
