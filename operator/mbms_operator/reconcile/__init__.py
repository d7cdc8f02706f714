"""The reconciler: for each Bmsc, one runner brings the air in line with the specs, and status in line with the air.

Start with `runner.py` for the event loop, and with `reconciler.py` for the steps that one bearer goes through.
docs/architecture.md defines the terms epoch, journal, quarantine, condemn and audit.
"""
