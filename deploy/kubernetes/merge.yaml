# A volume only spares a rebuild from Kafka. Replicas beyond [kafka] merge_partitions stay idle.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sketchwatch-merge
  labels: &labels
    app.kubernetes.io/name: sketchwatch
    app.kubernetes.io/component: merge
spec:
  replicas: 2
  serviceName: sketchwatch-merge
  podManagementPolicy: Parallel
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
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: merge
          image: sketchwatch
          args: [run, --role, merge, --config, /etc/sketchwatch/sketchwatch.toml]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: SKETCHWATCH_HTTP_ADVERTISE
              value: http://$(POD_NAME).sketchwatch-merge:9464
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
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sketchwatch, readOnly: true}
            - {name: secrets, mountPath: /etc/sketchwatch-secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: state, mountPath: /var/lib/sketchwatch}
      volumes:
        - name: config
          configMap: {name: sketchwatch}
        - name: secrets
          secret: {secretName: sketchwatch, optional: true}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
# Gives each merge worker the name by which the others ask it for its monitors.
apiVersion: v1
kind: Service
metadata:
  name: sketchwatch-merge
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: sketchwatch
    app.kubernetes.io/component: merge
  ports:
    - {name: http, port: 9464, targetPort: http}
---
# The API and the live page. Any merge worker answers for all.
apiVersion: v1
kind: Service
metadata:
  name: sketchwatch
spec:
  selector:
    app.kubernetes.io/name: sketchwatch
    app.kubernetes.io/component: merge
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sketchwatch-merge
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: sketchwatch
      app.kubernetes.io/component: merge
