"""Requests on their way through the journal to the BM-SC, and what its answers and notifications mean."""
