"""The `status` and `retry` commands."""
