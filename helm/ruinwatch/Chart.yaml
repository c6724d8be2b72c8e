apiVersion: v2
name: ruinwatch
description: Streaming ruin probability and capital monitor for lenders and insurers
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
keywords: [risk, kafka, prometheus]
