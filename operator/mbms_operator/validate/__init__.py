"""This package checks manifests without a cluster, for `mbms-operator validate`.

`run` finds the files, and `yaml_reader` parses them with line numbers. `object_checks` then checks each object as the
API server would, and `cross_object_checks` finds the faults that only the whole set shows. A finding is either a fault,
which fails the command, or a warning, which does so only with --strict.
"""
