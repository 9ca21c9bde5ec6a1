# Traffic alerts come straight from sketchwatch, and health alerts from Prometheus.
templates: [templates/*.tmpl]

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
    # A full or dead link pages if it has external = true under [[routers]].
    - matchers: ['alertname =~ "link-full|link-down"', 'external = "false"']
      receiver: nobody
    - matchers: ['alertname =~ "link-full|link-down|router-silent"']
      receiver: on-call
      group_by: [alertname, monitor, router]
    # With a direction, it is the usage monitor's, and not a rule of yours with that name.
    - matchers: ['alertname = "unusual-traffic"', 'direction != ""']
      receiver: nobody

receivers:
  - name: nobody
  # Alerts only show at http://127.0.0.1:9093 until on-call has a way to reach you. Uncomment one or
  # more of its blocks, put in your own addresses, and run: docker compose restart alertmanager
  - name: on-call
    # slack_configs:
    #   - api_url: https://hooks.slack.com/services/YOUR/INCOMING/WEBHOOK
    #     send_resolved: true

    # email_configs:
    #   - to: noc@example.net
    #     from: sketchwatch@example.net
    #     smarthost: smtp.example.net:587
    #     auth_username: sketchwatch
    #     auth_password: YOUR-PASSWORD
    #     text: '{{ template "sketchwatch.email.text" . }}'
    #     send_resolved: true

    # webhook_configs:
    #   - url: https://chat.example.net/hooks/network
