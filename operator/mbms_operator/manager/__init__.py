"""This package is the operator's process, which connects the watches of `kube` to the runners of `reconcile`.

`main` starts the `manager`, which routes each object to its Bmsc and starts a `supervisor` for each Bmsc. The other
modules hold the metrics, and the checks that no single runner can make.
"""
