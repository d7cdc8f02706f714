"""This package holds a BM-SC and a local Kubernetes control plane, for the demo, the tests and users' own CI.

Start at `bmsc.run_lab`, which joins the parts of the BM-SC. `bmsc_model` and `procedures` hold its state and rules
without I/O, `server` speaks Diameter, `media` receives MB2-U, and `control_api` lets a test steer it. The core network
behind the BM-SC is optional, and lives in the package `core_network`.

A clause number without a document refers to TS 29.468.
"""
