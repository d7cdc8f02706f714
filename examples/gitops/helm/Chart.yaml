apiVersion: v2
name: talk-groups
description: Bearers from values. `helm install --wait` returns when they are on air.
version: 0.1.0
