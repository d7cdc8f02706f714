"""This module lets `python -m mbms_operator` run the `mbms-operator` command."""

from mbms_operator.cli.main import main

main()
