"""Finding the API server and authenticating to it, from a pod's service account or from a kubeconfig."""
