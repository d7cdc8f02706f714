"""Small helpers that know neither Diameter nor Kubernetes."""
