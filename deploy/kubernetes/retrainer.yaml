apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreband-retrainer
spec:
  # It is the one decider, so the old pod ends before the new one starts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: foreband-retrainer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: foreband-retrainer}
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
        - name: retrainer
          image: foreband-retrainer
          args: [retrainer, --config, /etc/foreband/foreband.toml]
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
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 8Gi}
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
  name: foreband-retrainer
  labels: {app.kubernetes.io/name: foreband-retrainer}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: foreband-retrainer}
  ports:
    - {name: metrics, port: 6066, targetPort: metrics}
