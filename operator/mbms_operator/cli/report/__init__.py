"""This package holds the `report` command. `collector` decides what the archive holds, and `command` writes it."""
