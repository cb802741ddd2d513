# docs/runbook.md has an entry for each alert. The thresholds suit steps of an hour or less.
#
# Readings may come in one short burst an hour. So a window over events is longer than that, and a
# ratio keeps its last value from while there was traffic, until the next burst or for an hour.
#
# A counter that rises before the first scrape shows no increase. Where one event matters, any
# count in a process's first ten minutes is therefore taken as a rise.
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

      # The second line leaves out a worker that has gone, or is under ten minutes old.
      - alert: ForebandWorkerUnready
        expr: >-
          avg_over_time(foreband_ready[10m]) < 0.5
          and foreband_ready and last_over_time(foreband_ready[1h] offset 10m)
        labels: {severity: critical}
        annotations:
          summary: A worker is not ready.
          description: "{{ $labels.instance }} has been unready for most of 10 minutes. Its /readyz says why."

      - alert: ForebandWorkerRestarting
        expr: changes(process_start_time_seconds{job="foreband-worker"}[30m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: A worker keeps restarting.
          description: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes."

      - alert: ForebandMemoryHigh
        expr: process_resident_memory_bytes / (foreband_memory_limit_bytes > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker is nearly out of memory.
          description: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its limit."

      - alert: ForebandSeriesNearLimit
        expr: foreband_series / (foreband_series_limit > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker has little room for new series.
          description: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of the series that it may."

      - alert: ForebandCovariatesDropped
        expr: >-
          sum by (instance) (increase(foreband_dropped_covariates_total[70m])) > 0
          or sum by (instance) (max_over_time((
            foreband_dropped_covariates_total and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A worker has no memory for all its covariates.
          description: "{{ $labels.instance }} has dropped some values."

      # Between bursts even a growing backlog shrinks, so each hour's lowest point is compared too.
      - alert: ForebandFallingBehind
        expr: >-
          (
            job:foreband_consumer_lag_records:sum > 10000
            and deriv(job:foreband_consumer_lag_records:sum[15m]) >= 0
          ) or (
            job:foreband_consumer_lag_records:sum
            and min_over_time(job:foreband_consumer_lag_records:sum[1h])
            >= (min_over_time(job:foreband_consumer_lag_records:sum[1h] offset 1h) > 10000)
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Readings come faster than the workers take them.
          description: "{{ $value | humanize }} readings are waiting, and the backlog is not shrinking."

      - alert: ForebandForecastsLate
        expr: >-
          last_over_time((
            job:foreband_latency_seconds:p95_15m
            and on (job) sum by (job) (rate(foreband_latency_seconds_bucket[10m])) > 0
          )[1h:1m]) > 60
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Forecasts follow their readings late.
          description: More than one batch in twenty is committed over a minute after its oldest reading.

      # Unlike the rule above, these three need nothing to have been published.
      - alert: ForebandForecastsOverdue
        expr: foreband_overdue{output="forecasts"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Readings wait for their forecasts.
          description: "{{ $value | humanize }} records have waited over a minute for {{ $labels.instance }}."

      - alert: ForebandSchedulesOverdue
        expr: foreband_overdue{output="schedules"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A gate has passed without its schedules.
          description: "{{ $value | humanize }} series of {{ $labels.instance }} have none."

      - alert: ForebandReconciledOverdue
        expr: foreband_overdue{output="reconciled"} > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A hierarchy's forecasts are not being reconciled.
          description: "{{ $value | humanize }} trees of {{ $labels.instance }} are behind."

      # A gate that passed while no worker ran was never counted as overdue.
      - alert: ForebandSchedulesLate
        expr: >-
          sum by (group) (increase(foreband_schedules_total{timing="late"}[70m])) > 0
          or sum by (group) (max_over_time((
            foreband_schedules_total{timing="late"} and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Schedules missed their gate.
          description: "Some of group {{ $labels.group }} were published over a minute after it."

      - alert: ForebandMessagesTooLarge
        expr: >-
          sum by (topic) (increase(foreband_oversized_total[70m])) > 0
          or sum by (topic) (max_over_time((
            foreband_oversized_total and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Messages are too large to publish.
          description: "Some did not fit the {{ $labels.topic }} topic, and were left out."

      # By worker, since the others' forecasts would hide one that publishes nothing.
      - alert: ForebandStepsStale
        expr: >-
          last_over_time((
            sum by (instance, group) (rate(foreband_stale_steps_total[10m]))
            / (
              sum by (instance, group) (rate(foreband_stale_steps_total[10m]))
              + sum by (instance, group) (rate(foreband_forecasts_total[10m])) > 0
            )
          )[1h:1m]) > 0.5
          and on (instance) up == 1
        for: 20m
        labels: {severity: critical}
        annotations:
          summary: Readings come too late for a forecast.
          description: "{{ $value | humanizePercentage }} of the steps of group {{ $labels.group }} on {{ $labels.instance }} are older than stale_after."

      - alert: ForebandNoReadings
        expr: sum(rate(foreband_readings_total[1h])) == 0 and sum(foreband_series) > 0
        for: 2h
        labels: {severity: critical}
        annotations:
          summary: Readings have stopped.
          description: The workers hold series, but none has had a reading for hours.

      - alert: ForebandTransactionsFailing
        expr: >-
          max_over_time(sum by (instance) (increase(foreband_transaction_failures_total[15m]))[1h:1m]) > 5
        labels: {severity: warning}
        annotations:
          summary: A worker keeps failing to commit.
          description: "Over five transactions of {{ $labels.instance }} failed within 15 minutes."

      - alert: ForebandKafkaFailing
        expr: >-
          max_over_time(sum by (instance) (increase(foreband_kafka_failures_total[15m]))[1h:1m]) > 5
        labels: {severity: warning}
        annotations:
          summary: Kafka keeps breaking off a worker's work.
          description: "{{ $labels.instance }} had over five Kafka failures within 15 minutes."

      - alert: ForebandRecordsSkipped
        expr: >-
          sum by (topic) (increase(foreband_skipped_records_total[70m])) > 0
          or sum by (topic) (max_over_time((
            foreband_skipped_records_total and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Records were deleted before they were read.
          description: "Retention or a deletion removed unread records of the {{ $labels.topic }} topic."

      - alert: ForebandOffsetsReset
        expr: >-
          sum by (topic) (increase(foreband_offset_resets_total[70m])) > 0
          or sum by (topic) (max_over_time((
            foreband_offset_resets_total and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A topic has lost records.
          description: "The {{ $labels.topic }} topic was cut short or recreated, and is read from its start."

      - alert: ForebandStateRewritten
        expr: >-
          sum by (instance) (increase(foreband_state_rewrites_total[70m])) > 0
          or sum by (instance) (max_over_time((
            foreband_state_rewrites_total and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: critical}
        annotations:
          summary: The state topic has lost records.
          description: "{{ $labels.instance }} writes its state again from memory. Restart no worker until all are ready."

      # A worker keeps asking while it holds records back, so bursts leave no gaps here.
      - alert: ForebandSchemaRegistryFailing
        expr: sum by (instance) (increase(foreband_schema_registry_failures_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The schema registry does not answer.
          description: "{{ $labels.instance }} holds records back until it does."

      - alert: ForebandCapacitiesUnusable
        expr: max by (instance) (foreband_capacities_unusable) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The file of capacities is bad or missing.
          description: "{{ $labels.instance }} keeps the last good limits, and could not start again."

      - alert: ForebandSplitSeries
        expr: >-
          sum(increase(foreband_alerts_total{kind="split_series"}[70m])) > 0
          or sum(max_over_time((
            foreband_alerts_total{kind="split_series"} and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A series arrives on more than one partition.
          description: Producers disagree on the partitioner or the key, so its history is divided.

      - alert: ForebandDeadLetters
        expr: >-
          sum by (reason) (rate(foreband_dead_letters_total[70m]))
          > 0.01 * scalar(sum(rate(foreband_readings_total[70m])))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many records are refused.
          description: "Dead letters of kind {{ $labels.reason }} exceed 1% of the readings."

      - alert: ForebandInternalError
        expr: >-
          sum(increase(foreband_dead_letters_total{reason="internal"}[70m])) > 0
          or sum(max_over_time((
            foreband_dead_letters_total{reason="internal"} and on (job, instance) time() - process_start_time_seconds < 600
          )[1h:1m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A reading made Foreband raise an error.
          description: The reading is a dead letter of kind internal, and its series got no forecast.

      - alert: ForebandFallbackServing
        expr: >-
          last_over_time((
            group:foreband_fallback_per_forecast:ratio_rate15m
            and on (group) sum by (group) (rate(foreband_forecasts_total[10m])) > 0
          )[1h:1m]) > 0.1
          and max by (group) (foreband_model_version{role="champion"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The fallback serves in place of the model.
          description: "It made {{ $value | humanizePercentage }} of the forecasts of group {{ $labels.group }}."

      - alert: ForebandNoChampion
        expr: >-
          count by (group) (
            foreband_model_version{role="champion"} == 0
            and on (job, instance, group) increase(foreband_forecasts_total[70m]) > 0
            unless on (job, instance) foreband_has_repository == 0
            unless on (job, instance, group) foreband_expects_model == 0
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A worker has a repository but no model.
          description: "Group {{ $labels.group }} has only the fallback and any members."

      # A challenger's failures do not show in the fallback's share.
      - alert: ForebandInferenceFailing
        expr: >-
          last_over_time((
            sum by (group) (increase(foreband_inference_failures_total[15m]))
            and on (group) sum by (group) (rate(foreband_forecasts_total[10m])) > 0
          )[1h:1m]) > 0
        for: 75m
        labels: {severity: warning}
        annotations:
          summary: Calls to a model keep failing.
          description: "The champion or the challenger of group {{ $labels.group }} has been failing for over an hour."

      # A member that has no version is never asked, so no forecast counts it as absent.
      - alert: ForebandMemberAbsent
        expr: >-
          last_over_time((
            sum by (group, member) (rate(foreband_member_absent_total[10m]))
            / on (group) group_left () (sum by (group) (rate(foreband_forecasts_total[10m])) > 0)
          )[1h:1m]) > 0.1
          or count by (group, member) (
            foreband_member_version{role="champion"} == 0
            and on (job, instance, group) increase(foreband_forecasts_total[70m]) > 0
          )
        for: 75m
        labels: {severity: warning}
        annotations:
          summary: A member of the ensemble stays absent.
          description: "Forecasts of group {{ $labels.group }} have gone without {{ $labels.member }} for over an hour."

      # Its held answers last for a horizon, so this comes long before it counts as absent.
      - alert: ForebandSlowMemberBehind
        expr: max by (group, member) (foreband_member_wait_seconds) > 1800
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A pretrained model is overloaded or does not answer.
          description: "A request of group {{ $labels.group }} has waited {{ $value | humanizeDuration }} for {{ $labels.member }}."

      - alert: ForebandVersionsDiffer
        expr: >-
          max by (group) (foreband_model_version{role="champion"})
          != min by (group) (foreband_model_version{role="champion"})
          or max by (group, member) (foreband_member_version{role="champion"})
          != min by (group, member) (foreband_member_version{role="champion"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Workers serve different model versions.
          description: "Not every worker has the same champion for group {{ $labels.group }}."

      - alert: ForebandArchiveBehind
        expr: min(foreband_archive_behind_seconds) > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The archive is behind Kafka.
          description: "It lacks the last {{ $value | humanizeDuration }}, so the API's answers are stale."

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
          summary: The ensemble does worse than the fallback alone.
          description: "The ensemble of group {{ $labels.group }} has {{ $value | humanize }} times the fallback's pinball loss."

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

      - alert: ForebandPromotionAwaitsApproval
        expr: max by (model) (foreband_recommended_version) > 0
        labels: {severity: info}
        annotations:
          summary: A promotion awaits approval.
          description: "The gate recommends version {{ $value }} of model {{ $labels.model }}."

      - alert: ForebandRolledBack
        expr: sum by (model) (increase(foreband_gate_decisions_total{outcome="rolled_back"}[6h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A new champion was rolled back.
          description: "That of model {{ $labels.model }} did clearly worse than the one before, which serves again."
