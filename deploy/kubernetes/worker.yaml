apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreband-worker
spec:
  # KEDA sets the replicas. An old worker stays until a new one has restored its state.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: foreband-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: foreband-worker}
    spec:
      terminationGracePeriodSeconds: 45 # a transaction may take 30
      automountServiceAccountToken: false
      enableServiceLinks: false # their variables would begin with FOREBAND_, like settings
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: foreband-worker
          args: [serve, --config, /etc/foreband/foreband.toml]
          envFrom:
            - configMapRef: {name: foreband-environment}
            - secretRef: {name: foreband-secrets, optional: true}
          ports:
            - {name: metrics, containerPort: 6066}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            # For limits.series in foreband.toml. A restore needs it all at once, so all is requested.
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 5Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/foreband, readOnly: true}
            - {name: models, mountPath: /models}
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: foreband-settings}}
        - {name: models, persistentVolumeClaim: {claimName: foreband-models}}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
# For Prometheus to find each pod, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: foreband-worker
  labels: {app.kubernetes.io/name: foreband-worker}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: foreband-worker}
  ports:
    - {name: metrics, port: 6066, targetPort: metrics}
