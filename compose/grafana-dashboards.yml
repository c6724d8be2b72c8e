apiVersion: 1
providers:
  - name: ruinwatch
    type: file
    options: {path: /etc/grafana/dashboards}
