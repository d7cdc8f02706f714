apiVersion: v2
name: mbms-operator
description: Declarative LTE broadcast (MBMS) bearers over 3GPP MB2
type: application
# `make generate` copies both from the package.
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
keywords: [mbms, lte, broadcast, diameter, mcptt]
annotations:
  artifacthub.io/license: Apache-2.0
