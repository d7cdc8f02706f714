"""This folder ties each row of docs/conformance.md to deliberate bugs, which the tests in that row must catch.

Start with `breakages.py`. `make mutants ARGS=conformance` runs the bugs.
"""
