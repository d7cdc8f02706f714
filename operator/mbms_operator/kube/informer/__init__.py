"""Watching the API server through kopf, and the cache that the watches fill."""
