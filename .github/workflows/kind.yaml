# Neither this workflow nor `make kind` has been run: both need a Docker engine.
name: kind
on:
  workflow_dispatch:
  pull_request: {paths: [Dockerfile, "charts/**", scripts/kind]}
permissions: {contents: read}
jobs:
  kind:
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: helm/kind-action@v1
        with: {install_only: true}
      - run: make kind
