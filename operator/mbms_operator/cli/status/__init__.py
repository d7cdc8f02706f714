"""This package holds the `status` and `retry` commands.

`overview` reads the cluster into plain values, `lease_holder` adds whether an operator serves each Bmsc, and
`tree_printer` draws the result.
"""
