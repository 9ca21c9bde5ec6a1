# promtool test rules tests/deploy/rules.test.yml.
rule_files: [../../deploy/prometheus/rules.yml]

tests:
  - name: a restart passes, an outage does not
    interval: 1m
    input_series:
      - {series: 'up{job="sketchwatch", instance="a"}', values: 1 0 1 1 0x10}
      - {series: 'up{job="goflow2", instance="b"}', values: 0x14}
      - {series: 'sketchwatch_ready{instance="c"}', values: 0 0 1 1 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: SketchwatchDown}
      - {eval_time: 8m, alertname: SketchwatchNotReady}
      - eval_time: 6m
        alertname: SketchwatchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: sketchwatch, instance: a}
            exp_annotations: {summary: a does not answer Prometheus.}
      - eval_time: 9m
        alertname: SketchwatchNotReady
        exp_alerts:
          - exp_labels: {severity: critical, instance: c}
            exp_annotations: {summary: c is not ready. Its /readyz says what it waits for.}

  - name: the merge stage goes away, and ingest stops for it
    interval: 1m
    input_series:
      - {series: 'sketchwatch_lag_messages{stream="flows"}', values: 0x20}
      - {series: 'sketchwatch_merge_lag_messages{partition="0"}', values: 0x9 stale}
      - {series: 'sketchwatch_ingest_paused{stream="flows"}', values: 0x9 1x10}
    alert_rule_test:
      - {eval_time: 14m, alertname: SketchwatchStageMissing}
      - {eval_time: 14m, alertname: SketchwatchIngestPaused}
      - eval_time: 15m
        alertname: SketchwatchStageMissing
        exp_alerts:
          - exp_labels: {severity: critical, stage: merge}
            exp_annotations: {summary: "No merge worker has a partition, so no traffic alert can fire."}
      - eval_time: 15m
        alertname: SketchwatchIngestPaused
        exp_alerts:
          - exp_labels: {severity: critical, stream: flows}
            exp_annotations: {summary: Ingest of flows has stopped to wait for the merge stage.}

  - name: one error of a monitor is seen, even in the first scrape, and then passes
    interval: 1m
    input_series:
      - {series: 'sketchwatch_monitor_errors_total{monitor="sound"}', values: 0x30}
      - {series: 'sketchwatch_monitor_errors_total{monitor="shifts"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 16m, alertname: SketchwatchMonitorErrors}
      - eval_time: 1m
        alertname: SketchwatchMonitorErrors
        exp_alerts:
          - exp_labels: {severity: critical, monitor: shifts}
            exp_annotations:
              summary: The monitor shifts has failed, so its alerts may not fire. The log says why.

  - name: a topic was made while a broker was down
    interval: 1m
    input_series:
      - {series: 'sketchwatch_missing_replicas{topic="whole"}', values: 0x20}
      - {series: 'sketchwatch_missing_replicas{topic="state", instance="a"}', values: 1x20}
      - {series: 'sketchwatch_missing_replicas{topic="state", instance="b"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: SketchwatchMissingReplicas}
      - eval_time: 15m
        alertname: SketchwatchMissingReplicas
        exp_alerts:
          - exp_labels: {severity: warning, topic: state}
            exp_annotations: {summary: "state has too few replicas, by 1."}

  - name: a crash loop
    interval: 1m
    input_series:
      - {series: 'sketchwatch_process_start_time_seconds{instance="a"}', values: 1 2 3 3 4}
    alert_rule_test:
      - {eval_time: 3m, alertname: SketchwatchRestarting}
      - eval_time: 4m
        alertname: SketchwatchRestarting
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a has restarted 3 times in 30 minutes.}

  - name: a refused reload is told once it has lasted
    interval: 1m
    input_series:
      - {series: 'sketchwatch_reload_ok{instance="a"}', values: 1 0x12}
      - {series: 'sketchwatch_reload_ok{instance="b"}', values: 1 0 0 1x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: SketchwatchConfigNotApplied}
      - eval_time: 12m
        alertname: SketchwatchConfigNotApplied
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a runs with an older config or file. Its log says why.}

  - name: lag is judged against the rate of reading
    interval: 1m
    input_series:
      - {series: 'sketchwatch_records_total{stream="fast"}', values: 0+3000000x20}
      - {series: 'sketchwatch_lag_messages{stream="fast"}', values: 100000x20}
      - {series: 'sketchwatch_records_total{stream="quiet"}', values: 0x20}
      - {series: 'sketchwatch_lag_messages{stream="quiet"}', values: 3x20}
      - {series: 'sketchwatch_records_total{stream="slow"}', values: 0+6000x20}
      - {series: 'sketchwatch_lag_messages{stream="slow"}', values: 0x9 100000x10}
    alert_rule_test:
      - {eval_time: 14m, alertname: SketchwatchFallingBehind}
      - eval_time: 15m
        alertname: SketchwatchFallingBehind
        exp_alerts:
          - exp_labels: {severity: warning, stream: slow}
            exp_annotations: {summary: "100k messages of slow wait: over a minute's work."}

  - name: delay is judged against the length of the window
    interval: 1m
    input_series:
      - {series: 'sketchwatch_watermark_delay_seconds{monitor="hourly"}', values: 2400+60x20}
      - {series: 'sketchwatch_window_length_seconds{monitor="hourly"}', values: 3600x20}
      - {series: 'sketchwatch_watermark_delay_seconds{monitor="stuck"}', values: 0+60x20}
      - {series: 'sketchwatch_window_length_seconds{monitor="stuck"}', values: 60x20}
    alert_rule_test:
      - {eval_time: 11m, alertname: SketchwatchResultsDelayed}
      - eval_time: 12m
        alertname: SketchwatchResultsDelayed
        exp_alerts:
          - exp_labels: {severity: warning, monitor: stuck}
            exp_annotations: {summary: The next window of stuck is 11m 0s overdue.}

  - name: retention overtakes the reader
    interval: 1m
    input_series:
      - {series: 'sketchwatch_lost_messages_total{topic="flow-messages"}', values: 0x4 500x60}
      - {series: 'sketchwatch_lost_messages_total{topic="after-outage"}', values: _x30 70x30}
    alert_rule_test:
      - eval_time: 31m
        alertname: SketchwatchLostMessages
        exp_alerts:
          - exp_labels: {severity: critical, topic: after-outage}
            exp_annotations: {summary: Kafka deleted messages of after-outage before they were read.}
      - {eval_time: 4m, alertname: SketchwatchLostMessages}
      - {eval_time: 25m, alertname: SketchwatchLostMessages}
      - eval_time: 5m
        alertname: SketchwatchLostMessages
        exp_alerts:
          - exp_labels: {severity: critical, topic: flow-messages}
            exp_annotations: {summary: Kafka deleted messages of flow-messages before they were read.}

  - name: a few bad or late records pass, many do not
    interval: 1m
    input_series:
      - {series: 'sketchwatch_records_total{stream="good"}', values: 0+6000x20}
      - {series: 'sketchwatch_rejected_records_total{stream="good"}', values: 0+6x20}
      - {series: 'sketchwatch_records_total{stream="bad"}', values: 0x20}
      - {series: 'sketchwatch_rejected_records_total{stream="bad"}', values: 0+60x20}
      - {series: 'sketchwatch_late_records_total{monitor="good"}', values: 0+6x20}
      - {series: 'sketchwatch_window_records{monitor="good"}', values: 6000x20}
      - {series: 'sketchwatch_window_length_seconds{monitor="good"}', values: 60x20}
      - {series: 'sketchwatch_late_records_total{monitor="bad"}', values: 0+600x20}
      - {series: 'sketchwatch_window_records{monitor="bad"}', values: 6000x20}
      - {series: 'sketchwatch_window_length_seconds{monitor="bad"}', values: 60x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: SketchwatchRejectingRecords}
      - {eval_time: 9m, alertname: SketchwatchLateRecords}
      - eval_time: 15m
        alertname: SketchwatchRejectingRecords
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: 100% of the records of bad cannot be read.}
      - eval_time: 15m
        alertname: SketchwatchLateRecords
        exp_alerts:
          - exp_labels: {severity: warning, monitor: bad}
            exp_annotations: {summary: 10 records a second come too late to count in bad.}

  - name: one retry passes, constant ones do not
    interval: 1m
    input_series:
      - {series: 'sketchwatch_kafka_errors_total{instance="a", stage="merge"}', values: 0 1x14 2+5x15}
      - {series: 'sketchwatch_alertmanager_failures_total{instance="a"}', values: 0 1x14 2+5x15}
    alert_rule_test:
      - {eval_time: 11m, alertname: SketchwatchKafkaErrors}
      - {eval_time: 6m, alertname: SketchwatchAlertDeliveryFailing}
      - eval_time: 28m
        alertname: SketchwatchKafkaErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, stage: merge}
            exp_annotations: {summary: The merge stage of a keeps retrying Kafka errors.}
      - eval_time: 22m
        alertname: SketchwatchAlertDeliveryFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: a cannot deliver traffic alerts to Alertmanager.}

  - name: a router falls silent, and another counts no bytes
    interval: 1m
    input_series:
      - {series: 'sketchwatch_router_last_seen_timestamp_seconds{router="a", name="edge"}', values: 0x30}
      - {series: 'sketchwatch_router_last_seen_timestamp_seconds{router="b", instance="x"}', values: 0x30}
      - {series: 'sketchwatch_router_last_seen_timestamp_seconds{router="b", instance="y"}', values: 0+60x30}
      - {series: 'sketchwatch_router_warning{router="b", problem="no_bytes"}', values: 1x30}
      - {series: 'sketchwatch_router_warning{router="b", problem="no_sampling_rate"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 19m, alertname: SketchwatchRouterSilent}
      - {eval_time: 14m, alertname: SketchwatchRouterMisread}
      - eval_time: 22m
        alertname: SketchwatchRouterSilent
        exp_alerts:
          - exp_labels: {severity: warning, router: a, name: edge}
            exp_annotations: {summary: The router edge has sent no flow for 22m 0s.}
      - eval_time: 16m
        alertname: SketchwatchRouterMisread
        exp_alerts:
          - exp_labels: {severity: warning, router: b, problem: no_bytes}
            exp_annotations: {summary: The router b has the problem no_bytes.}
