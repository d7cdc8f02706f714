"""This package is the `send` sidecar, which forwards an application's media to its bearers.

It joins the Kubernetes side, where a bearer's or a lineup's status says where the BM-SC listens, to `mb2.userplane`,
which moves the packets. Start reading at `main.Sidecar`.
"""
