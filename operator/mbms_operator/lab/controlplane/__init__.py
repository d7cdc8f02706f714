"""This package runs a real Kubernetes control plane on loopback, without Docker, for the demo and the tests.

`cluster` starts etcd and kube-apiserver as child processes. `binaries` finds them, or builds them from the Go module in
`recipe/`, and `helm` does the same for Helm.
"""
