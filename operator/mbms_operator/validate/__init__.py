"""Checking manifests without a cluster."""
