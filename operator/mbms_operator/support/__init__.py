"""This package holds small helpers that know neither Diameter nor Kubernetes, such as clocks, timers and logging.

It is the lowest layer, so every other package may import it. Its names are not part of the public Python API.
"""
