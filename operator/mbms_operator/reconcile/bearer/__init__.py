"""The state of bearers, pools and flows: what each holds, what it has tried, and what it needs next."""
