apiVersion: v2
name: disco
description: A linearizable, sharded key-value store on a bucket or a shared volume
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
