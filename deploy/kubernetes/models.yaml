# The model repository. Its file system must support flock and atomic rename, as NFSv4 does.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: foreband-models
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 10Gi}
