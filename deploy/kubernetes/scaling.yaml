apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: foreband-worker
spec:
  scaleTargetRef: {name: foreband-worker}
  # Never none: only a running worker notices that a series is silent.
  # KEDA sees lag and not memory, so keep enough workers to hold every series (docs/deployment.md).
  minReplicaCount: 1
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      # Each change costs a rebalance and a restore, and each step brings a short burst of lag.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 180
          policies: [{type: Pods, value: 2, periodSeconds: 300}]
        scaleDown:
          stabilizationWindowSeconds: 1800
          policies: [{type: Pods, value: 1, periodSeconds: 900}]
  triggers:
    - type: kafka
      metadata:
        bootstrapServers: set-by-kustomize
        consumerGroup: foreband.workers
        topic: foreband.readings
        lagThreshold: "10000" # for each worker: about five full batches
        offsetResetPolicy: earliest
