"""A BM-SC and a local control plane, for the demo, the tests and users' own CI."""
