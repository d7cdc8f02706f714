"""The checks behind the `probe` command."""
