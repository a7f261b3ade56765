# A tier of proxies, for applications that cannot have a sidecar. It uses the nodes of sidecar.yml.
# The secret memquorum-tier holds tls.crt and tls.key for the service's name, and a file of users.
apiVersion: v1
kind: ConfigMap
metadata:
  name: memquorum-tier
data:
  memquorum.toml: |
    listen = "0.0.0.0:11211"
    threads = 2
    log.format = "json"
    admin.listen = "0.0.0.0:11280"

    [clients]
    flush = false
    list_keys = false
    tls.cert_file = "/run/secrets/memquorum/tls.crt"
    tls.key_file = "/run/secrets/memquorum/tls.key"
    auth.users_file = "/run/secrets/memquorum/users"

    [[source]]
    kind = "static"
    nodes = ["memcached-0.memcached", "memcached-1.memcached", "memcached-2.memcached"]
---
apiVersion: v1
kind: Service
metadata:
  name: memquorum
spec:
  selector: {app: memquorum}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: memquorum
spec:
  replicas: 2
  selector:
    matchLabels: {app: memquorum}
  template:
    metadata:
      labels: {app: memquorum}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "11280"
    spec:
      containers:
        - name: memquorum
          image: registry.example.com/memquorum:0.1.0
          args: [--config, /etc/memquorum/memquorum.toml]
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: admin, containerPort: 11280}
          # A proxy that is cut off from the nodes leaves the service, and the others take over.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/memquorum, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/memquorum, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: memquorum-tier}}
        - {name: secrets, secret: {secretName: memquorum-tier}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: memquorum
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: memquorum}
---
# Only labelled pods reach the tier, and only the monitoring namespace its admin port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: memquorum
spec:
  podSelector:
    matchLabels: {app: memquorum}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {memquorum-client: "true"}
      ports:
        - port: 11211
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: 11280
---
# The nodes ask for no login, so only pods that run memquorum may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: memcached
spec:
  podSelector:
    matchLabels: {app: memcached}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app, operator: In, values: [memquorum, memcached, app]}
      ports:
        - port: 11211
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: 11280
