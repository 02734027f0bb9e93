apiVersion: v2
name: weir
description: A live-video CDN. Publish on any node, watch on every node.
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.27.0-0"
keywords: [cdn, live, video, websocket]
