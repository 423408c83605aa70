global:
  # Grafana's data source names this interval too.
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: dli-orchestrator
    static_configs:
      - targets: ["orchestrator:7080"]
  - job_name: dli-agents
    http_sd_configs:
      - url: http://orchestrator:7080/targets
        refresh_interval: 5s
