"""The lifecycle of TMGIs: allocation, renewal, quarantine and release. This folder does not know who uses a TMGI."""
