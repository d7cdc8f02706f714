"""This package makes requests to the API server. `rest` is the client, and `errors` interprets its failures."""
