# See docs/run/kubernetes.md. Give an image, a bucket or a volume, and the two Secrets.

image:
  # None is published: build deploy/docker/Dockerfile.
  repository: ""
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 3

bucket:
  # s3://BUCKET/PREFIX
  url: ""
  region: ""
  # For a store other than AWS's.
  endpoint: ""
  # Has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Leave it empty to use the role of the service account.
  secret: ""

# In place of a bucket: a ReadWriteMany claim of yours, or the class of one that the chart makes and never deletes.
volume:
  existingClaim: ""
  storageClass: ""
  size: 100Gi

tls:
  # Has tls.crt, tls.key and ca.crt.
  secret: ""
  # Has ca.crt, the authorities of clients' certificates. Without it clients show only tokens.
  clientCaSecret: ""

access:
  # Has tokens, cluster.key and zookeeper.auth.
  secret: ""

# In place of those Secrets: no TLS, no tokens and no login to ZooKeeper.
insecure: false

init:
  # The one revision of the release that creates the cluster, or 0 for none.
  revision: 1
  # Fixed for the cluster's life.
  shards: 64
  engine: lsm
  lease: 1500ms
  # Further arguments of `disco init`, such as [--mode, locality].
  args: []

zookeeper:
  # HOST:PORT of each member of an ensemble of yours. With none, the chart runs one.
  hosts: []
  path: /disco
  # Whether to log in with zookeeper.auth of access.secret.
  login: true
  # The rest is for the chart's own ensemble. Its size is fixed once it is installed.
  replicas: 3
  image: zookeeper:3.9
  storageClass: ""
  size: 8Gi
  # Keeps out all pods but those of this release.
  networkPolicy: true
  resources:
    requests: {cpu: 250m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

etcd:
  # Serves etcd's API on port 2379.
  enabled: false

metrics:
  # For the Prometheus Operator. Metrics are on the pods' port 7480 in any case.
  podMonitor: false
  podMonitorLabels: {}

# A server's budget for caches and buffers. Raise `resources` with it.
memory: 256MiB
resources:
  requests: {cpu: 500m, memory: 512Mi}

# A server's local copy of its shards: a claim of this size, or with none an emptyDir.
cache:
  size: ""
  storageClass: ""

# Variables of `disco`, which override the chart's: {DISCO_LOG_FORMAT: json, DISCO_LOG_RATE: "50"}
env: {}

# A new pod waits this long, so that no DNS cache still has the address of the pod that it replaces.
dnsSeconds: 35

stop:
  # How long a server may take to move its shards before it gets SIGTERM.
  drainSeconds: 120
  # How long it then forwards calls, while the Service stops sending it any.
  lingerSeconds: 5

# Stops the servers, and runs one pod for `disco recover` or `disco restore`.
maintenance: false

service:
  type: ClusterIP
  annotations: {}

serviceAccount:
  create: true
  # The release's name, if empty.
  name: ""
  # Such as {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/disco"}
  annotations: {}

clusterDomain: cluster.local

# For every pod that runs `disco`.
podSecurityContext:
  runAsUser: 7400
  runAsGroup: 7400
  fsGroup: 7400
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
extraVolumes: []
extraVolumeMounts: []
