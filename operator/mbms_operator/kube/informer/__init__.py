"""This package watches the API server through kopf, and caches what it sees, like an informer of client-go.

`kopf_watcher` runs kopf, whose requests pass `kopf_middleware` and whose watch events pass `watch_filter`.
The manager puts the events into the `cache`, in which `spec_budget` limits the memory that large specs take.
"""
