global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules select on this job name.
  - job_name: sketchwatch
    static_configs:
      - targets: ["sketchwatch:9464"]
    # If you set SKETCHWATCH_API_TOKEN for Compose, give the same token here.
    # authorization: {credentials: YOUR-TOKEN}

  - job_name: goflow2
    static_configs:
      - targets: ["goflow2:8080"]
