# Each value differs from its default and from the others, so that its line in the manifests is its own.
image: { repository: example/weir, tag: "9.9", pullPolicy: Always }
imagePullSecrets: [{ name: pull-secret }]
config: { memory_budget: 300MiB, workers: 5, log: { format: text }, relay: { fanout: 7 } }
existingSecret: own-secret
redis:
  image: { repository: example/redis, tag: "8.8", pullPolicy: Never }
  resources: { requests: { cpu: 51m, memory: 65Mi }, limits: { memory: 257Mi } }
tls: { existingSecret: own-certificate }
rtc:
  port: 8200
  expose: hostPort
  publicAddress: 192.0.2.1
  stun: stun:stun.example.com:3478
  turn: { url: "turn:turn.example.com:3478", existingSecret: own-turn }
encoder:
  capacity: 6
  resources: { requests: { cpu: 1100m, memory: 513Mi }, limits: { memory: 3Gi } }
  autoscaling:
    enabled: true
    minReplicas: 2
    maxReplicas: 11
    targetCPUUtilizationPercentage: 51
    behavior: { scaleDown: { stabilizationWindowSeconds: 901 } }
  extraEnv: [{ name: FOR_THE_ENCODER, value: encoder-value }]
  nodeSelector: { encoder-pool: encoding }
  tolerations: [{ key: encoder-taint, operator: Exists }]
storage:
  existingClaim: own-claim
  s3: { bucket: own-bucket, endpoint: "https://s3.example.com", region: eu-west-1, existingSecret: own-s3 }
drain: { delaySeconds: 6, periodSeconds: 21 }
terminationGracePeriodSeconds: 99
service:
  type: LoadBalancer
  port: 81
  tlsPort: 444
  rtmpPort: 1945
  rtmpsPort: 1946
  annotations: { service-note: a }
  externalTrafficPolicy: Local
ingress:
  enabled: true
  className: own-class
  annotations: { ingress-note: a }
  hosts: [{ host: ingress.example.com, paths: [{ path: /live, pathType: Exact }] }]
  tls: [{ secretName: ingress-certificate }]
httpRoute:
  enabled: true
  annotations: { route-note: a }
  parentRefs: [{ name: own-gateway }]
  hostnames: [route.example.com]
networkPolicy: { adminFrom: [{ namespaceSelector: { matchLabels: { may-scrape: "yes" } } }] }
serviceMonitor: { enabled: true, interval: 16s, labels: { monitor-label: a } }
prometheusRule: { enabled: true, labels: { rule-label: a } }
grafanaDashboard: { enabled: true, labels: { dashboard-label: a } }
autoscaling:
  enabled: true
  minReplicas: 4
  maxReplicas: 13
  targetCPUUtilizationPercentage: 71
  behavior: { scaleDown: { stabilizationWindowSeconds: 601 } }
podDisruptionBudget: { maxUnavailable: 2 }
resources: { requests: { cpu: 501m, memory: 258Mi }, limits: { memory: 4Gi } }
serviceAccount: { name: own-account, annotations: { account-note: a } }
podSecurityContext: { runAsUser: 1001 }
securityContext: { readOnlyRootFilesystem: false }
podAnnotations: { pod-note: a }
podLabels: { pod-label: a }
extraEnv: [{ name: FOR_THE_NODES, value: node-value }]
extraVolumes: [{ name: extra-volume, emptyDir: { medium: Memory } }]
extraVolumeMounts: [{ name: extra-volume, mountPath: /extra }]
priorityClassName: own-priority
nodeSelector: { node-pool: edge }
tolerations: [{ key: node-taint, operator: Exists }]
affinity: { podAffinity: {} }
topologySpreadConstraints: [{ maxSkew: 2, topologyKey: rack, whenUnsatisfiable: DoNotSchedule }]
