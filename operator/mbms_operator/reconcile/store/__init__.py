"""Status out and status in, the queue of writes, and Events."""
