apiVersion: apps/v1
kind: Deployment
metadata:
  name: foreband-triton
spec:
  # The fallback serves during a restart, which then needs no second GPU.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: foreband-triton}
  template:
    metadata:
      labels: {app.kubernetes.io/name: foreband-triton}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: triton
          image: triton-image
          args:
            - tritonserver
            - --model-repository=/models
            - --model-control-mode=explicit
            - --disable-auto-complete-config
            - --strict-readiness=false
          ports:
            - {name: http, containerPort: 8000}
            - {name: grpc, containerPort: 8001}
            - {name: metrics, containerPort: 8002}
          startupProbe:
            httpGet: {path: /v2/health/live, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /v2/health/live, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /v2/health/ready, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 8Gi, nvidia.com/gpu: 1}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /models, readOnly: true}
      volumes:
        - {name: models, persistentVolumeClaim: {claimName: foreband-models}}
---
apiVersion: v1
kind: Service
metadata:
  name: foreband-triton
  labels: {app.kubernetes.io/name: foreband-triton}
spec:
  selector: {app.kubernetes.io/name: foreband-triton}
  ports:
    - {name: grpc, port: 8001, targetPort: grpc}
    - {name: metrics, port: 8002, targetPort: metrics}
---
# Whoever reaches Triton's API can load a model, and so run code. Others get its metrics alone.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: foreband-triton
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: foreband-triton}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: foreband-worker}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: foreband-retrainer}
      ports: [{port: grpc}]
    - ports: [{port: metrics}]
