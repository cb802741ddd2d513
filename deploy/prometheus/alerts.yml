# docs/runbook.md has an entry for each alert. The thresholds suit steps of an hour or less.
groups:
  - name: foreband-service-alerts
    rules:
      - alert: ForebandNoWorkers
        expr: absent(up{job="foreband-worker"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is running.
          description: No forecasts are being made. Readings wait in Kafka.

      - alert: ForebandTargetDown
        expr: up{job=~"foreband-.+"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A part of Foreband does not answer.
          description: "{{ $labels.job }} at {{ $labels.instance }} cannot be scraped."

      - alert: ForebandWorkerStalled
        expr: time() - foreband_last_progress_timestamp_seconds > 120
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker runs but does not consume.
          description: "{{ $labels.instance }} has not polled for readings for over five minutes."

      - alert: ForebandFallingBehind
        expr: >-
          job:foreband_consumer_lag_records:sum > 10000
          and deriv(job:foreband_consumer_lag_records:sum[15m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Readings come faster than the workers take them.
          description: "{{ $value | humanize }} readings are waiting, and the backlog is not shrinking."

      - alert: ForebandForecastsLate
        expr: job:foreband_latency_seconds:p95_15m > 60
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Forecasts follow their readings late.
          description: More than one batch in twenty is committed over a minute after its oldest reading.

      - alert: ForebandNoReadings
        expr: sum(rate(foreband_readings_total[1h])) == 0 and sum(foreband_series) > 0
        for: 2h
        labels: {severity: critical}
        annotations:
          summary: Readings have stopped.
          description: The workers hold series, but none has had a reading for hours.

      - alert: ForebandTransactionsFailing
        expr: sum by (instance) (increase(foreband_transaction_failures_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: A worker keeps failing to commit.
          description: "Over five transactions of {{ $labels.instance }} failed in 15 minutes."

      - alert: ForebandDeadLetters
        expr: >-
          sum by (reason) (rate(foreband_dead_letters_total[1h]))
          > 0.01 * scalar(sum(rate(foreband_readings_total[1h])))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many records are refused.
          description: "Dead letters of kind {{ $labels.reason }} exceed 1% of the readings."

      - alert: ForebandInternalError
        expr: sum(increase(foreband_dead_letters_total{reason="internal"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A reading made Foreband raise an error.
          description: The reading is a dead letter of kind internal, and its series got no forecast.

      - alert: ForebandFallbackServing
        expr: >-
          group:foreband_fallback_per_forecast:ratio_rate15m > 0.1
          and max by (group) (foreband_model_version{role="champion"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The fallback serves in place of the model.
          description: "It made {{ $value | humanizePercentage }} of the forecasts of group {{ $labels.group }}."

      - alert: ForebandVersionsDiffer
        expr: >-
          max by (group) (foreband_model_version{role="champion"})
          != min by (group) (foreband_model_version{role="champion"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Workers serve different model versions.
          description: "Not every worker has the same champion for group {{ $labels.group }}."

  - name: foreband-quality-alerts
    rules:
      # Only the wide intervals: they are what a controller acts on, and their coverage is steadier.
      - alert: ForebandCoverageLow
        expr: >-
          group_coverage:foreband_covered_per_scored:ratio_rate1d
          < (max by (group, coverage) (foreband_coverage_target_ratio) >= 0.9) - 0.1
          and on (group) sum by (group) (group_horizon:foreband_scored:increase1d) >= 500
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: Intervals miss too often.
          description: "The {{ $labels.coverage }} interval of group {{ $labels.group }} held {{ $value | humanizePercentage }} of a day's readings."

      - alert: ForebandModelWorseThanFallback
        expr: >-
          group:foreband_champion_per_fallback_loss:ratio_rate1d > 1.1
          and sum by (group) (group_horizon:foreband_scored:increase1d) >= 500
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The model does worse than the fallback.
          description: "The champion of group {{ $labels.group }} has {{ $value | humanize }} times the fallback's pinball loss."

      - alert: ForebandWidespreadDrift
        expr: sum(increase(foreband_alerts_total{kind="drift"}[1d])) / (sum(foreband_series) > 0) > 0.2
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Many series have drifted.
          description: A day's drift alerts number over a fifth of the series.

      - alert: ForebandRetrainingFailed
        expr: sum by (model) (increase(foreband_retraining_jobs_total{outcome="failed"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A training job failed.
          description: "Model {{ $labels.model }} got no new version. Its champion serves on."
