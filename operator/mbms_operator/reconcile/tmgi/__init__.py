"""One TMGI's life: allocation, renewal, quarantine and condemning. It knows nothing of who uses the TMGI."""
