apiVersion: 1
providers:
  - name: Foreband
    folder: Foreband
    type: file
    options:
      path: /etc/grafana/dashboards
