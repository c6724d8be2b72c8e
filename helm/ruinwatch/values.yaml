# docs/deployment.md explains the choices. Give kafka.brokers, and one of config, configToml and existingConfigMap.

image:
  repository: ruinwatch # No image is published: build the Dockerfile, and push it to your registry.
  tag: "" # Default: the chart's appVersion.
  digest: "" # Takes the place of the tag.
  pullPolicy: IfNotPresent
imagePullSecrets: []
fullnameOverride: ""

# Replicas share the partitions, and any beyond their number stand by.
replicaCount: 2

# The configuration of docs/configuration.md, as YAML. Quote "off", or Helm reads it as false.
config: {}
# Or a TOML file: --set-file configToml=book.toml
configToml: ""
# Or a ConfigMap of your own. The key's extension gives the format.
existingConfigMap:
  name: ""
  key: config.toml
# Running pods reload a changed configuration. With this they are also replaced, so that a bad one fails the upgrade.
restartOnConfigChange: false

# These override the configuration. What is empty or null is left to it.
kafka:
  brokers: [] # Required: a list, or addresses with commas between them.
  group: ""
  topicPrefix: ""
  partitions: null # For topics that are created. It cannot be changed later, and is 1 by default.
  replicationFactor: null
  tls:
    enabled: false # With no secret, the image's authorities are trusted.
    existingSecret: ""
    caKey: ca.crt # Or "", to trust the image's authorities.
    clientCertificate: false # Mutual TLS, with the secret's certificateKey and privateKeyKey.
    certificateKey: tls.crt
    privateKeyKey: tls.key
  sasl:
    mechanism: "" # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.
    username: ""
    existingSecret: ""
    passwordKey: password

http:
  address: 0.0.0.0 # Or "[::]", in an IPv6 cluster.
  port: 9464
  # A bearer token for every route but the probes. The ServiceMonitor sends it.
  existingSecret: ""
  tokenKey: token

# Existing secrets, each mounted at /var/run/secrets/ruinwatch/extra/NAME/, for receivers' token_file and the like.
extraSecrets: []
extraEnv: []

# No CPU limit: solves come in bursts, and throttling them delays alerts.
resources:
  requests:
    cpu: 250m
    memory: 512Mi
  limits:
    memory: 1Gi

# /healthz answers during a restore, and /readyz only after it. So a long restore delays a rollout, but kills no pod.
startupProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 60
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 20
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 3
progressDeadlineSeconds: 1800
terminationGracePeriodSeconds: 30 # The daemon is gone within 25.

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccountName: "" # An existing one. Its token is never mounted.
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: [] # Default: over nodes, where that is possible.

service:
  type: ClusterIP
  annotations: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

serviceMonitor:
  enabled: false
  labels: {} # kube-prometheus-stack needs release: ITS_RELEASE_NAME, here and under prometheusRule.
  interval: 30s
  scrapeTimeout: 10s
  metricRelabelings: []

prometheusRule:
  enabled: false
  labels: {}
  alertLabels: {} # Added to every alert, for routing.
  disabled: [] # Names of alerts to leave out.
  runbookUrl: "" # Where you publish docs/runbook.md.
  job: "" # Needed only without the ServiceMonitor: the job label that your scrape gives.

dashboards:
  enabled: false # In one release only, since the dashboards cover them all.
  namespace: "" # Default: the release's.
  labels: {grafana_dashboard: "1"}
  annotations: {}

networkPolicy:
  enabled: false
  # The peers that may reach the HTTP port, such as Prometheus. With none, nothing may.
  from: []
  # Egress rules for the brokers and the receivers. DNS is added. With none, egress is not restricted.
  egress: []
