"""This package is the command line, with a module or a folder for each subcommand.

A subcommand checks its flags and then calls the package that does the work. Its function's docstring and the `help` of
its options are what users read in `--help`. `main` lists the subcommands.
"""
