apiVersion: 1
providers:
  - name: dli
    type: file
    disableDeletion: true
    options:
      path: /etc/grafana/dashboards
