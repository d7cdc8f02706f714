"""Sharing out what is scarce among bearers: slots on a Bmsc, bitrate, the areas of a group, and radio capacity."""
