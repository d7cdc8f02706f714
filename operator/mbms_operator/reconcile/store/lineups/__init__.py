"""Keeping each MbmsLineup's list of bearers and ports up to date."""
