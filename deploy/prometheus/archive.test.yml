# promtool test rules deploy/prometheus/archive.test.yml
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 1m

tests:
  - name: the archive catches up after ten minutes, and later falls behind for good
    interval: 1m
    input_series:
      - {series: 'up{job="foreband-worker"}', values: 1x60}
      - {series: 'foreband_archive_behind_seconds{instance="a"}', values: 0+60x10 2x9 0+60x40}
    promql_expr_test:
      - expr: &fired 'count by (alertname) (max_over_time(ALERTS{alertstate="firing"}[2h]))'
        eval_time: 25m
        exp_samples: []
      - expr: *fired
        eval_time: 45m
        exp_samples: [{labels: '{alertname="ForebandArchiveBehind"}', value: 1}]

  - name: one archiver is cut off, while another keeps the archive complete
    interval: 1m
    input_series:
      - {series: 'up{job="foreband-worker"}', values: 1x60}
      - {series: 'foreband_archive_behind_seconds{instance="a"}', values: 0+60x60}
      - {series: 'foreband_archive_behind_seconds{instance="b"}', values: 2x60}
    promql_expr_test:
      - {expr: *fired, eval_time: 45m, exp_samples: []}
