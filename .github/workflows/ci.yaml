# This workflow has not been run. The script that it calls has.
name: ci
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/mbms-operator
          key: tools-${{ hashFiles('operator/mbms_operator/lab/controlplane/**') }}
      - run: bash .ci/run
