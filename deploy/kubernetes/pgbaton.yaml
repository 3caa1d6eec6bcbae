# kubectl create secret generic pgbaton --from-env-file=passwords.env
# kubectl apply -f deploy/kubernetes/pgbaton.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: pgbaton
data:
  pgbaton.yaml: |
    general:
      host: 0.0.0.0
      admin_password: ${ADMIN_PASSWORD}
      # Keep serving while the Service stops sending clients to this pod.
      shutdown_grace: 10s
      shutdown_timeout: 20s
    web:
      enabled: true
      host: 0.0.0.0
      port: 9127
    pools:
      shop:
        server_host: postgres
        # Per pod: two replicas and one more during a rollout can open 3 x (20 + 4).
        max_db_connections: 20
        reserve_pool_size: 4
        users:
          - username: app
            password: ${APP_PASSWORD}
            pool_size: 24
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pgbaton
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app: pgbaton}
  template:
    metadata:
      labels: {app: pgbaton}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9127"
    spec:
      automountServiceAccountToken: false
      # Otherwise the Service below puts PGBATON_* variables into the environment.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: pgbaton
          image: pgbaton:0.1.0
          envFrom:
            - secretRef: {name: pgbaton}
          ports:
            - {name: postgres, containerPort: 6432}
            - {name: web, containerPort: 9127}
          startupProbe:
            httpGet: {path: /health, port: web}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health, port: web}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /ready, port: web}
            periodSeconds: 3
            timeoutSeconds: 2
          # No CPU limit: a throttled pooler stalls every query that passes through it.
          resources:
            requests: {cpu: "1", memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/pgbaton, readOnly: true}
            - {name: state, mountPath: /var/lib/pgbaton}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: pgbaton}}
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: pgbaton
spec:
  selector: {app: pgbaton}
  # A cancel request is a new connection, and only the client's own pod can serve it.
  sessionAffinity: ClientIP
  ports:
    - {name: postgres, port: 6432, targetPort: postgres}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pgbaton
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: pgbaton}
