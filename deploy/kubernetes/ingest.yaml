# Keeps nothing on disk. Replicas beyond the source topic's number of partitions stay idle.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sketchwatch-ingest
  labels: &labels
    app.kubernetes.io/name: sketchwatch
    app.kubernetes.io/component: ingest
spec:
  replicas: 2
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # They would add variables that start with SKETCHWATCH_.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: ingest
          image: sketchwatch
          args: [run, --role, ingest, --config, /etc/sketchwatch/sketchwatch.toml]
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5 # The default of one second is too short while kernels compile.
            failureThreshold: 60
          # /healthz passes while Kafka is away, so an outage restarts nothing.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          # A pod takes every partition while the others are away, so size it for all of them.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sketchwatch, readOnly: true}
            - {name: secrets, mountPath: /etc/sketchwatch-secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: sketchwatch}
        - name: secrets
          secret: {secretName: sketchwatch, optional: true}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
