# Readings come in a burst at each step, so no window here is short. Each ratio divides sums over
# all workers, and is absent, rather than NaN, while there is nothing to divide by.
groups:
  - name: foreband-service
    rules:
      - record: job:foreband_consumer_lag_records:sum
        expr: sum by (job) (foreband_consumer_lag_records)
      - record: job:foreband_latency_seconds:p95_15m
        expr: >-
          histogram_quantile(0.95, sum by (job, le) (rate(foreband_latency_seconds_bucket[15m]))) >= 0
      - record: group:foreband_fallback_per_forecast:ratio_rate15m
        expr: >-
          sum by (group) (rate(foreband_forecasts_total{status="fallback"}[15m]))
          / (sum by (group) (rate(foreband_forecasts_total[15m])) > 0)

  - name: foreband-quality
    rules:
      - record: group_horizon:foreband_scored:increase1d
        expr: sum by (group, horizon) (increase(foreband_scored_total[1d]))
      - record: group_horizon_coverage:foreband_covered:increase1d
        expr: sum by (group, horizon, coverage) (increase(foreband_covered_total[1d]))
      - record: group_coverage:foreband_covered_per_scored:ratio_rate1d
        expr: >-
          sum by (group, coverage) (group_horizon_coverage:foreband_covered:increase1d)
          / on (group) group_left () (sum by (group) (group_horizon:foreband_scored:increase1d) > 0)
      - record: group:foreband_champion_per_fallback_loss:ratio_rate1d
        expr: >-
          sum by (group) (rate(foreband_paired_loss_total{role="champion", against="fallback"}[1d]))
          / (sum by (group) (rate(foreband_paired_loss_total{role="fallback", against="champion"}[1d])) > 0)
