"""The `send` sidecar, which forwards an application's media to its bearers."""
