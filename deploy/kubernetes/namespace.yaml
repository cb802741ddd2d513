apiVersion: v1
kind: Namespace
metadata:
  name: foreband
  labels:
    pod-security.kubernetes.io/enforce: restricted
