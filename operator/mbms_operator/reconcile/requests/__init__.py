"""Requests on their way through the journal to the BM-SC, and what the BM-SC's answers and notifications mean."""
