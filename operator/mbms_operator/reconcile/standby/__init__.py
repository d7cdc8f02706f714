"""A Bmsc as a standby: how it becomes one and ceases to be one, and what its objects show meanwhile."""
