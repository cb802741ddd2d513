# promtool test rules deploy/prometheus/rules.test.yml
#
# Each case lists all the alerts that fire, so it also shows that the others stay quiet.
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 5m

tests:
  - name: a healthy service with an hourly burst of readings raises nothing
    interval: 5m
    input_series:
      - &up {series: 'up{job="foreband-worker", instance="a"}', values: 1x700}
      - {series: 'foreband_last_progress_timestamp_seconds{instance="a"}', values: 0+300x48}
      - {series: foreband_series, values: 100x48}
      - {series: foreband_readings_total, values: &hourly 0x11 100x11 200x11 300x12}
      - {series: 'foreband_forecasts_total{group="load", status="ok"}', values: *hourly}
      - {series: 'foreband_forecasts_total{group="load", status="fallback"}', values: 0x48}
      - {series: 'foreband_dead_letters_total{reason="internal"}', values: 0x48}
      - {series: 'foreband_consumer_lag_records{job="foreband-worker"}', values: 0x11 20000 0x11 20000 0x23}
      - {series: 'foreband_model_version{group="load", role="champion", instance="a"}', values: 1x11 2x36}
      - {series: 'foreband_model_version{group="load", role="champion", instance="b"}', values: 1x12 2x35}
    promql_expr_test:
      - {expr: 'max_over_time(ALERTS{alertstate="firing"}[4h])', eval_time: 4h, exp_samples: []}

  - name: the only worker goes down
    interval: 5m
    input_series:
      - {series: 'up{job="foreband-worker", instance="a"}', values: 1 1 0x3}
      - {series: 'up{job="another-service", instance="b"}', values: 0x5}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, group, instance, reason, coverage, model, member) (ALERTS{alertstate="firing"})', eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ForebandNoWorkers"}', value: 1}
          - {labels: '{alertname="ForebandTargetDown", instance="a"}', value: 1}

  - name: one worker stops polling, and another never starts
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_last_progress_timestamp_seconds{instance="a"}', values: 0+300x6}
      - {series: 'foreband_last_progress_timestamp_seconds{instance="b"}', values: 0 300 600x4}
      - {series: 'foreband_last_progress_timestamp_seconds{instance="c"}', values: 0x6}
    promql_expr_test:
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="ForebandWorkerStalled", instance="b"}', value: 1}
          - {labels: '{alertname="ForebandWorkerStalled", instance="c"}', value: 1}

  - name: a backlog grows and then shrinks, and forecasts are late throughout
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_consumer_lag_records{job="foreband-worker"}', values: 0+9000x8 70000-5000x8}
      - {series: 'foreband_latency_seconds_bucket{le="60"}', values: 0+8x18}
      - {series: 'foreband_latency_seconds_bucket{le="300"}', values: 0+10x18}
      - {series: 'foreband_latency_seconds_bucket{le="+Inf"}', values: 0+10x18}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="ForebandFallingBehind"}', value: 1}
          - {labels: '{alertname="ForebandForecastsLate"}', value: 1}
      - expr: *firing
        eval_time: 70m
        exp_samples: [{labels: '{alertname="ForebandForecastsLate"}', value: 1}]

  - name: readings stop after an hour
    interval: 5m
    input_series:
      - *up
      - {series: foreband_series, values: 100x60}
      - {series: foreband_readings_total, values: 0+100x12 1200x48}
    promql_expr_test:
      - {expr: *firing, eval_time: 3h, exp_samples: []}
      - expr: *firing
        eval_time: 4h10m
        exp_samples: [{labels: '{alertname="ForebandNoReadings"}', value: 1}]

  - name: one failed transaction is a rebalance, and many are a fault
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_transaction_failures_total{instance="a"}', values: 0 0 0 1}
      - {series: 'foreband_transaction_failures_total{instance="b"}', values: 0+4x3}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="ForebandTransactionsFailing", instance="b"}', value: 1}]

  - name: dead letters count by their share, but one internal error is enough
    interval: 5m
    input_series:
      - *up
      - {series: foreband_readings_total, values: 0+1000x12}
      - {series: 'foreband_dead_letters_total{reason="bad_time"}', values: 0+50x12}
      - {series: 'foreband_dead_letters_total{reason="too_late"}', values: 0+5x12}
      - {series: 'foreband_dead_letters_total{reason="internal"}', values: 0x5 1x6}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="ForebandDeadLetters", reason="bad_time"}', value: 1}
          - {labels: '{alertname="ForebandInternalError"}', value: 1}

  - name: the fallback is no fault for a worker without a repository
    interval: 5m
    input_series:
      - *up
      - {series: foreband_has_repository, values: 0x6}
      - {series: 'foreband_forecasts_total{group="load", status="ok"}', values: 0+75x6}
      - {series: 'foreband_forecasts_total{group="load", status="fallback"}', values: 0+25x6}
      - {series: 'foreband_model_version{group="load", role="champion"}', values: 3x6}
      - {series: 'foreband_forecasts_total{group="price", status="fallback"}', values: 0+100x6}
      - {series: 'foreband_model_version{group="price", role="champion"}', values: 0x6}
    alert_rule_test:
      - alertname: ForebandFallbackServing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, group: load}
            exp_annotations:
              summary: The fallback serves in place of the model.
              description: It made 25% of the forecasts of group load.
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="ForebandFallbackServing", group="load"}', value: 1}]

  - name: one worker misses a promotion
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_model_version{group="load", role="champion", instance="a"}', values: 1 2x5}
      - {series: 'foreband_model_version{group="load", role="champion", instance="b"}', values: 1x6}
      - {series: 'foreband_member_version{group="pv", member="gru", role="champion", instance="a"}', values: 4 5x5}
      - {series: 'foreband_member_version{group="pv", member="gru", role="champion", instance="b"}', values: 4x6}
      - {series: 'foreband_member_version{group="pv", member="tcn", role="champion", instance="a"}', values: 9x6}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ForebandVersionsDiffer", group="load"}', value: 1}
          - {labels: '{alertname="ForebandVersionsDiffer", group="pv", member="gru"}', value: 1}

  - name: quality is judged on wide intervals, and only with enough scores
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_scored_total{group="bad", horizon="1"}', values: 0+100x400}
      - {series: 'foreband_covered_total{group="bad", horizon="1", coverage="0.9"}', values: 0+70x400}
      - {series: 'foreband_covered_total{group="bad", horizon="1", coverage="0.5"}', values: 0+30x400}
      - {series: 'foreband_coverage_target_ratio{group="bad", coverage="0.9"}', values: 0.9x400}
      - {series: 'foreband_coverage_target_ratio{group="bad", coverage="0.5"}', values: 0.5x400}
      - {series: 'foreband_paired_loss_total{group="bad", role="champion", against="fallback"}', values: 0+13x400}
      - {series: 'foreband_paired_loss_total{group="bad", role="fallback", against="champion"}', values: 0+10x400}
      - {series: 'foreband_scored_total{group="good", horizon="1"}', values: 0+100x400}
      - {series: 'foreband_covered_total{group="good", horizon="1", coverage="0.9"}', values: 0+87x400}
      - {series: 'foreband_coverage_target_ratio{group="good", coverage="0.9"}', values: 0.9x400}
      - {series: 'foreband_paired_loss_total{group="good", role="champion", against="fallback"}', values: 0+8x400}
      - {series: 'foreband_paired_loss_total{group="good", role="fallback", against="champion"}', values: 0+10x400}
      - {series: 'foreband_scored_total{group="tiny", horizon="1"}', values: 0+1x400}
      - {series: 'foreband_covered_total{group="tiny", horizon="1", coverage="0.9"}', values: 0x400}
      - {series: 'foreband_coverage_target_ratio{group="tiny", coverage="0.9"}', values: 0.9x400}
      - {series: 'foreband_paired_loss_total{group="tiny", role="champion", against="fallback"}', values: 0+20x400}
      - {series: 'foreband_paired_loss_total{group="tiny", role="fallback", against="champion"}', values: 0+10x400}
    promql_expr_test:
      - {expr: *firing, eval_time: 11h, exp_samples: []}
      - expr: *firing
        eval_time: 25h
        exp_samples:
          - {labels: '{alertname="ForebandCoverageLow", group="bad", coverage="0.9"}', value: 1}
          - {labels: '{alertname="ForebandModelWorseThanFallback", group="bad"}', value: 1}

  - name: stray drift is not news, and widespread drift is
    interval: 5m
    input_series:
      - *up
      - {series: foreband_series, values: 100x24}
      - {series: 'foreband_alerts_total{kind="drift"}', values: 0x5 3x6 40x11}
      - {series: 'foreband_alerts_total{kind="spike"}', values: 0+50x24}
    promql_expr_test:
      - {expr: *firing, eval_time: 1h, exp_samples: []}
      - expr: *firing
        eval_time: 2h
        exp_samples: [{labels: '{alertname="ForebandWidespreadDrift"}', value: 1}]

  - name: a failed job is reported for six hours
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_retraining_jobs_total{model="load", outcome="published"}', values: 0 0 1x90}
      - {series: 'foreband_retraining_jobs_total{model="solar", outcome="failed"}', values: 0 0 1x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 5h
        exp_samples: [{labels: '{alertname="ForebandRetrainingFailed", model="solar"}', value: 1}]
      - {expr: *firing, eval_time: 7h, exp_samples: []}

  - name: a recommendation is reported while it waits, and a rollback for six hours
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_recommended_version{model="load"}', values: 0 4x12 0x90}
      - {series: 'foreband_gate_decisions_total{model="load", outcome="promoted"}', values: 0x24 1x90}
      - {series: 'foreband_gate_decisions_total{model="solar", outcome="rolled_back"}', values: 0x24 1x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="ForebandPromotionAwaitsApproval", model="load"}', value: 1}]
      - expr: *firing
        eval_time: 7h
        exp_samples: [{labels: '{alertname="ForebandRolledBack", model="solar"}', value: 1}]
      - {expr: *firing, eval_time: 9h, exp_samples: []}

  - name: a bad file of capacities is reported until it is mended, unless that is done at once
    interval: 5m
    input_series:
      - *up
      - {series: 'foreband_capacities_unusable{instance="a"}', values: 0 1x3 0x3}
      - {series: 'foreband_capacities_unusable{instance="b"}', values: 0 0 0 1 0x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="ForebandCapacitiesUnusable", instance="a"}', value: 1}]
      - {expr: *firing, eval_time: 30m, exp_samples: []}
