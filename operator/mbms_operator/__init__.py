"""A Kubernetes operator for LTE broadcast bearers over MB2 (3GPP TS 29.468)."""

__version__ = "0.2.0"
