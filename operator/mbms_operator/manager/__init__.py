"""The operator process, which runs one supervisor for each Bmsc."""
