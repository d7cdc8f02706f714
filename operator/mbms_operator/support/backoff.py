"""Exponential back-off with jitter."""

import random


def backoff(failures: int, first: float, limit: float) -> float:
    """The delay after so many failures in a row (from 1), spread so that retries do not march in step."""
    return min(first * 2.0 ** min(failures - 1, 32), limit) * random.uniform(0.75, 1.0)
