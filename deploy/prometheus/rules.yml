# The health of the service. Alerts on traffic, and on its silence, are sketchwatch's own rules.
# docs/guides/troubleshooting.md says what to do about each. "critical" means that an attack could go unseen.
groups:
  - name: sketchwatch
    rules:
      - alert: SketchwatchDown
        expr: up{job="sketchwatch"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: SketchwatchStageMissing
        expr: >
          label_replace(absent(sketchwatch_lag_messages), "stage", "ingest", "", "")
          or label_replace(absent(sketchwatch_merge_lag_messages), "stage", "merge", "", "")
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.stage }} worker has a partition, so no traffic alert can fire."

      - alert: SketchwatchNotReady
        expr: sketchwatch_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says what it waits for."

      - alert: SketchwatchRestarting
        expr: changes(sketchwatch_process_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes."

      - alert: SketchwatchConfigNotApplied
        expr: sketchwatch_reload_ok == 0 or sketchwatch_restart_needed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs with an older config or file. Its log says why."

      - alert: SketchwatchFallingBehind
        expr: >
          sum by (stream) (sketchwatch_lag_messages) > 1000
          > 60 * sum by (stream) (rate(sketchwatch_records_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize }} messages of {{ $labels.stream }} wait: over a minute's work."

      - alert: SketchwatchIngestPaused
        expr: max by (stream) (sketchwatch_ingest_paused) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Ingest of {{ $labels.stream }} has stopped to wait for the merge stage."

      - alert: SketchwatchResultsDelayed
        expr: >
          max by (monitor) (
            sketchwatch_watermark_delay_seconds
            - (sketchwatch_window_length_seconds or 0 * sketchwatch_watermark_delay_seconds)
          ) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The next window of {{ $labels.monitor }} is {{ $value | humanizeDuration }} overdue."

      # Not increase(): after a long outage, a worker counts the loss before its first scrape.
      - alert: SketchwatchLostMessages
        expr: >
          sum by (topic) (
            sketchwatch_lost_messages_total > 0
            unless sketchwatch_lost_messages_total == sketchwatch_lost_messages_total offset 15m
          )
        labels: {severity: critical}
        annotations:
          summary: "Kafka deleted messages of {{ $labels.topic }} before they were read."

      # Not increase() either: the first error can come before the first scrape.
      - alert: SketchwatchMonitorErrors
        expr: >
          sum by (monitor) (
            sketchwatch_monitor_errors_total > 0
            unless sketchwatch_monitor_errors_total == sketchwatch_monitor_errors_total offset 15m
          )
        labels: {severity: critical}
        annotations:
          summary: "The monitor {{ $labels.monitor }} has failed, so its alerts may not fire. The log says why."

      - alert: SketchwatchMissingReplicas
        expr: max by (topic) (sketchwatch_missing_replicas) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.topic }} has too few replicas, by {{ $value }}."

      - alert: SketchwatchRejectingRecords
        expr: >
          sum by (stream) (rate(sketchwatch_rejected_records_total[5m]))
          / sum by (stream) (
            rate(sketchwatch_rejected_records_total[5m]) + rate(sketchwatch_records_total[5m])
          ) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records of {{ $labels.stream }} cannot be read."

      - alert: SketchwatchLateRecords
        expr: >
          sum by (monitor) (rate(sketchwatch_late_records_total[5m]))
          > 0.01 * max by (monitor) (sketchwatch_window_records / sketchwatch_window_length_seconds)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize }} records a second come too late to count in {{ $labels.monitor }}."

      - alert: SketchwatchKafkaErrors
        expr: rate(sketchwatch_kafka_errors_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.stage }} stage of {{ $labels.instance }} keeps retrying Kafka errors."

      - alert: SketchwatchAlertDeliveryFailing
        expr: rate(sketchwatch_alertmanager_failures_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot deliver traffic alerts to Alertmanager."

      - alert: SketchwatchRouterSilent
        # The usage monitor's router-silent is sooner, and names the router or else its address.
        expr: >
          time() - max by (stream, router, name) (sketchwatch_router_last_seen_timestamp_seconds) > 900
          unless on (name) label_replace(sketchwatch_alert_firing{alert="router-silent"}, "name", "$1", "key", "(.+)")
          unless on (router) label_replace(sketchwatch_alert_firing{alert="router-silent"}, "router", "$1", "key", "(.+)")
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The router {{ or $labels.name $labels.router }} has sent no flow for {{ $value | humanizeDuration }}."

      - alert: SketchwatchRouterMisread
        expr: >
          max by (stream, router, name, problem) (
            sketchwatch_router_warning{problem=~"no_bytes|clock_ahead"}
          ) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The router {{ or $labels.name $labels.router }} has the problem {{ $labels.problem }}."
