# Traffic alerts come straight from sketchwatch, and health alerts from Prometheus.
route:
  receiver: on-call
  # A flood can raise one alert for many keys; they arrive as one notification.
  group_by: [alertname, monitor]
  group_wait: 5s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    # Each victim pages at once. Updates keep its labels, so they do not page again.
    - matchers: ['alertname = "attack"']
      receiver: on-call
      group_by: [alertname, monitor, key]
      group_wait: 0s
    # A surge is only large and new. It pages once it is critical, and then as an attack does.
    - matchers: ['alertname = "surge"', 'severity = "critical"']
      receiver: on-call
      group_by: [alertname, monitor, key]
      group_wait: 0s
    - matchers: ['alertname = "surge"']
      receiver: nobody
    # One large download fires these default rules. They stay visible, and wake nobody.
    - matchers: ['alertname =~ "dominant-source|source-flood"', 'severity = "warning"']
      receiver: nobody

receivers:
  - name: nobody
  # Alerts only show at http://127.0.0.1:9093 until this has a way to reach you, such as:
  #   webhook_configs:
  #     - url: https://chat.example.net/hooks/network
  - name: on-call
