image:
  repository: localhost/secondaryd
  tag: ""                   # The default is the chart's version.
  pullPolicy: IfNotPresent
  pullSecrets: []

# Required. A Secret with two entries: fleet-key, a TSIG secret in base64 for transfers within the fleet, and
# cookie-secret, 32 hex digits.
secretName: ""

catalog: fleet.invalid      # The catalog zone by which the edges learn the zones.
clusterDomain: cluster.local
readyZones: 99              # The percentage of zones that a server must answer before it takes traffic.
drainSeconds: 15            # How long a server goes on answering after it has said that it is not ready.

distribution:
  workers: 1
  config: ""                # More TOML: remotes, keys, and zones with template = "customer".
  filesSecretName: ""       # A Secret whose entries appear in /etc/secondaryd-files, such as key files.
  apiSecretName: ""         # A Secret with token, tls.crt and tls.key. It turns on the API that changes things.
  storage: 10Gi             # For each of the two servers.
  storageClassName: ""
  service:                  # Each server has its own, to which primaries send NOTIFY.
    type: ClusterIP
    annotations: {}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []

edge:
  replicas: 3
  workers: 1
  config: ""                # More TOML, such as [rate_limit].
  filesSecretName: ""
  maxUnavailable: 1         # The disruption budget.
  autoscaling:              # It takes the place of replicas.
    enabled: false
    minReplicas: 3
    maxReplicas: 10
    cpuPercent: 60
  service:
    type: LoadBalancer
    annotations: {}
  resources:
    requests: {cpu: 500m, memory: 256Mi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
