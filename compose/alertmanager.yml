# Alerts show in Alertmanager's own page, and go no further.
route:
  receiver: nobody
  group_by: [alertname, portfolio]

receivers:
  - name: nobody
