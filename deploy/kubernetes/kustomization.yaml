# Kafka and KEDA are the cluster's own. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: foreband

resources:
  - namespace.yaml
  - models.yaml
  - triton.yaml
  - worker.yaml
  - retrainer.yaml
  - scaling.yaml

# Give each image a newName in a registry that the cluster can pull from.
images:
  - {name: foreband-worker, newTag: 0.3.0}
  - {name: foreband-retrainer, newTag: 0.3.0}
  - {name: triton-image, newName: replace-with-nvidia-tritonserver, newTag: 24.10-py3}

# Their names carry a hash, so a change of settings restarts the pods.
configMapGenerator:
  - name: foreband-settings
    files: [foreband.toml]
  - name: foreband-environment
    literals:
      - FOREBAND_BROKERS=kafka.kafka.svc:9092
      - FOREBAND_TRITON=foreband-triton-replicas:8001

# KEDA asks the same brokers as the workers.
replacements:
  - source: {kind: ConfigMap, name: foreband-environment, fieldPath: data.FOREBAND_BROKERS}
    targets:
      - select: {kind: ScaledObject}
        fieldPaths: [spec.triggers.0.metadata.bootstrapServers]
