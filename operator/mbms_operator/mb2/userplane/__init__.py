"""This package sends media to the BM-SC over MB2-U (TS 29.468 clause 7).

`forwarder` reads an application's datagrams, `packets` puts the inner IP and UDP headers around them, and
`sender_pool` chooses how each bearer's packets leave. A bearer that needs its own socket gets a `sender`, which
uses a `channel` and, if the bearer is secured, `dtls`. Nothing here knows of Kubernetes.
"""
