global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [recording.yml, alerts.yml]

# The rules and the dashboards depend on these job names.
scrape_configs:
  - job_name: foreband-worker
    static_configs: [{targets: ["worker:6066"]}]
  - job_name: foreband-retrainer
    static_configs: [{targets: ["retrainer:6066"]}]
  - job_name: foreband-triton
    static_configs: [{targets: ["triton:8002"]}]
  - job_name: foreband-archive
    static_configs: [{targets: ["archive:6066"]}]
