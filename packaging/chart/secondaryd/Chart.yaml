apiVersion: v2
name: secondaryd
description: A fleet of secondary DNS servers, with two distribution servers and any number of edges
type: application
kubeVersion: ">=1.26.0-0"
# packaging/chart/build replaces both with secondaryd's version.
version: 0.0.0
appVersion: "0.0.0"
