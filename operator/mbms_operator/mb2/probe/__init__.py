"""The checks behind `mbms-operator probe`, which tries a Bmsc manifest at the carrier without an operator.

`peer_probe` connects to a peer and asks for the BM-SC's features, which is harmless. With `--exercise`,
`lifecycle_check` then takes a real bearer through every procedure, and `suggested_settings` turns what was measured
into settings for the Bmsc. Clause numbers without a document's name are those of 3GPP TS 29.468.
"""
