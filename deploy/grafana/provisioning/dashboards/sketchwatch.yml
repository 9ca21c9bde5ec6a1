apiVersion: 1
providers:
  - name: sketchwatch
    folder: sketchwatch
    type: file
    options:
      path: /etc/grafana/dashboards
