"""Bearers and pools: what each has, what it has tried, and what it needs next."""
