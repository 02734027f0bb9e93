# A count that `kubectl scale` has set lasts until this value changes.
replicaCount: 3

# Build the image from the Dockerfile and push it where the cluster can pull it.
image:
  repository: weir
  # Empty is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""

# weir's settings, in the form of its TOML file. A change rolls the pods.
# The chart sets the listeners, the secrets and Redis itself. Rules are a list, such as
#   rules: [{ match: "sport/*", record: true, retention: 30d }]
config:
  # Keep it well under the memory limit: sockets and TLS need memory too.
  memory_budget: 512MiB
  # Without a CPU limit, the default would be a thread for each core of the host.
  workers: 2
  log:
    format: json

# A Secret with the keys `secret` (signs tokens) and `admin-token`, and during a rotation
# `secret-previous` or `admin-token-previous`. It may have `admin-read-token`, for dashboards.
# Empty generates one, which upgrades keep.
existingSecret: ""

# A small Redis of the chart's own. It stores nothing: nodes refill it after a restart.
redis:
  enabled: true
  # A Secret with the key `password`. Empty generates one.
  existingSecret: ""
  image:
    repository: redis
    tag: 7.2-alpine
    pullPolicy: IfNotPresent
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 256Mi }

# Either value replaces the chart's own Redis.
externalRedis:
  # For example rediss://user:password@host:6379 or redis+sentinel://a,b,c/master
  url: ""
  # A Secret with that URL under the key `url`.
  existingSecret: ""

# Links this release to those in other regions. All need the same `existingSecret` above.
site:
  name: ""
  # A URL of each other site, such as wss://us.example.com
  peers: []
  # A Secret with the key `secret`, which signs the links, and during a rotation `secret-previous`.
  existingSecret: ""
  # Lets a peer be ws://, on a private network.
  allowPlain: false
  # For /route/: the clients that are nearest to this site, and its latitude,longitude.
  networks: []
  location: ""
  # Where /route/ sends clients, and what one pod can send, such as 2Gbit.
  publicUrl: ""
  bandwidth: ""

tls:
  # A kubernetes.io/tls Secret. Nodes then serve wss and RTMPS too, and follow its renewals.
  existingSecret: ""

admin:
  # A Secret with tls.crt, tls.key and ca.crt, for the name <fullname>-admin.<namespace>.svc. The admin port then speaks
  # only HTTPS.
  tlsSecret: ""

# WebRTC's one port. A peer must reach the very pod that answered it, so no Service can carry it.
rtc:
  enabled: true
  port: 8189
  # The same port over TCP too, for peers whose networks block UDP.
  tcp: true
  # pod: the pod's own address. Peers outside the pod network need `turn`.
  # hostPort, hostNetwork: the host's address. One pod per host, and the privileged Pod Security level.
  expose: pod
  # With those two, refuse more replicas than there are hosts. Whoever installs must be allowed to list nodes.
  checkHosts: true
  # What peers are told to try, in place of the pod's or host's address.
  publicAddress: ""
  # For example stun:stun.example.com:3478. Each pod asks it for its public address.
  stun: ""
  turn:
    # For example turn:turn.example.com:3478
    url: ""
    # A Secret with the keys `username` and `password`.
    existingSecret: ""
    # Or one with the key `secret`, the TURN server's shared secret. From that, each client gets a password that expires.
    existingSharedSecret: ""

rtmp:
  enabled: true

# For recorders, video walls and encoders. Its media stays on the connection, since a Service cannot carry RTSP's UDP.
rtsp:
  enabled: false

srt:
  enabled: true
  # A Secret with the key `passphrase`, which every caller must then have.
  existingSecret: ""
  # A Service of its own, since few load balancers mix UDP with TCP.
  service:
    type: ClusterIP
    port: 8890
    annotations: {}

# The ports on which rules listen: for MPEG-TS over UDP or RTP, or as an SRT listener.
udp:
  ports: []
  service:
    type: ClusterIP
    annotations: {}

# Encoders run in pods of their own. Without them, a channel is published as it is.
encoder:
  enabled: true
  replicaCount: 1
  # Jobs for each pod. Allow about a core for each 720p rendition.
  capacity: 2
  # Jobs for each node pod, beside those of the encoder pods.
  nodeCapacity: 0
  resources:
    requests: { cpu: "1", memory: 512Mi }
    limits: { memory: 2Gi }
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 10
    # Low, since a publish is denied when no pod has room.
    targetCPUUtilizationPercentage: 50
    behavior:
      scaleDown:
        stabilizationWindowSeconds: 900
  # These add to the nodes' own.
  extraEnv: []
  nodeSelector: {}
  tolerations: []

# A pod's own disk goes with the pod. So recordings, rewinding and previews outlast a deploy only with a bucket or a
# volume. Without either, the chart refuses rules that ask for them, and the pods refuse to record. Live renditions
# need neither.
storage:
  # Record anyway, and lose what is stored whenever a pod is replaced.
  ephemeral: false
  # A PersistentVolumeClaim that all pods can write to.
  existingClaim: ""
  s3:
    bucket: ""
    # Empty is Amazon's for the region.
    endpoint: ""
    region: us-east-1
    # A Secret with the keys `access-key` and `secret-key`.
    existingSecret: ""

drain:
  # How long a stopping pod still takes clients, while endpoints catch up.
  delaySeconds: 5
  # The time over which it then closes its clients.
  periodSeconds: 20
# Null is the drain and 10 s more.
terminationGracePeriodSeconds: null

# Set this where a pod's primary address is IPv6.
ipv6: false

service:
  type: ClusterIP
  port: 80
  tlsPort: 443
  rtmpPort: 1935
  rtmpsPort: 1936
  rtspPort: 554
  rtspsPort: 322
  annotations: {}
  # Local keeps the clients' addresses behind a LoadBalancer or NodePort.
  externalTrafficPolicy: ""

ingress:
  enabled: false
  className: ""
  # Quiet websockets must outlive weir's own 60 s limit.
  annotations:
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
  hosts:
    - host: weir.example.com
      paths:
        - { path: /, pathType: Prefix }
  tls: []

httpRoute:
  enabled: false
  annotations: {}
  parentRefs: []
  hostnames: []

networkPolicy:
  enabled: true
  # Who else may reach the admin port, as NetworkPolicy peers. Name Prometheus here.
  adminFrom: []

serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}

# The rules in monitoring/alerts.yaml.
prometheusRule:
  enabled: false
  labels: {}

# monitoring/dashboard.json, in a ConfigMap for Grafana's sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

autoscaling:
  enabled: false
  minReplicas: 3
  maxReplicas: 12
  # The target that asks for the most pods wins. Null leaves one out.
  targetCPUUtilizationPercentage: 70
  # What each pod is to send, such as 600M, and its viewers. These two need an adapter for custom metrics.
  targetBitsPerSecond: null
  targetViewers: null
  # Each pod that goes makes its viewers reconnect, so they go one at a time.
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - { type: Pods, value: 1, periodSeconds: 120 }

scaleIn:
  # Runs a small pod that marks each node's pod with its traffic. It has a Role to patch the namespace's pods.
  emptiestFirst: true

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

resources:
  requests: { cpu: 500m, memory: 256Mi }
  limits: { memory: 1Gi }

serviceAccount:
  create: true
  name: ""
  annotations: {}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

podAnnotations: {}
podLabels: {}
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty leaves it to the scheduler, which spreads each rollout's pods over hosts and zones. An entry of your own needs
# `matchLabelKeys: [pod-template-hash]` for that, and a key that all hosts have. One without a labelSelector gets this release's.
topologySpreadConstraints: []
