"""This package is the `demo` command, which shows the operator at work against a local lab.

`steps` starts everything and runs the steps. `objects` applies objects and shows their state, and `media` plays the
application and the handsets.
"""
