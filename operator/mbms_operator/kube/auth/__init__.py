"""This package finds the API server and authenticates to it, with a pod's service account or with a kubeconfig.

Other packages use only `authenticator`. The rules are client-go's, so a kubeconfig means the same here as in kubectl.
"""
