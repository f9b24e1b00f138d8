# Prometheus alerting rules. Name this file under rule_files, and fit the thresholds to your work.
groups:
  - name: esubd
    rules:
      - alert: EsubdStoreFails
        expr: esub_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store. /ready has the cause."
      - alert: EsubdClusterDegraded
        expr: esub_cluster_degraded == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Redis fails some requests of {{ $labels.instance }}. /ready has the cause."
      - alert: EsubdJobsWait
        expr: max by (queue) (esub_queue_oldest_age_seconds) > 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A job of {{ $labels.queue }} has waited for over ten minutes."
      - alert: EsubdJobsDie
        expr: max by (queue) (delta(esub_queue_jobs{state="dead"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Jobs of {{ $labels.queue }} have used up their attempts."
      - alert: EsubdCallsAreSlow
        expr: histogram_quantile(0.99, sum by (queue, le) (rate(esub_queue_call_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One call in a hundred on {{ $labels.queue }} takes over ten seconds."
      - alert: EsubdAttemptsFail
        expr: sum(rate(esub_jobs_failed_total[5m])) / sum(rate(esub_jobs_taken_total[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a quarter of deliveries fail."
