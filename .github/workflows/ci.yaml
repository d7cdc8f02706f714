# This workflow has not been run. The script that it calls has.
name: ci
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0} # The tests of upgrades run the releases.
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: actions/cache@v4
        with:
          # Not the node's images, which belong to root.
          path: |
            ~/.cache/mbms-operator/controlplane-*
            ~/.cache/mbms-operator/helm-*
          key: tools-${{ hashFiles('operator/mbms_operator/lab/controlplane/**') }}
      - name: Let tests make user namespaces
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: sudo modprobe br_netfilter
      - run: bash .ci/run
