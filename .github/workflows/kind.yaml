# This workflow has not been run.
name: kind
on:
  workflow_dispatch:
  pull_request: {paths: [Dockerfile, "charts/**", "examples/**", "tests/pods/**", scripts/kind]}
permissions: {contents: read}
jobs:
  kind:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0} # The tests of upgrades run the releases.
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: helm/kind-action@v1
        with: {install_only: true}
      - name: Let tests make user namespaces
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: sudo scripts/system-packages
      - run: make kind
