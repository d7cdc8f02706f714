"""This package holds the `status` command.

`overview` reads the cluster into plain values, `lease_holder` adds whether an operator serves each Bmsc, and `findings`
works out what is wrong. `printer` writes the findings as text, followed by the tree that `tree_printer` draws.
"""
