groups:
  - name: weir
    rules:
      - alert: WeirNodeDown
        expr: up{job=~".*weir.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A node does not answer.
      - alert: WeirRedisAway
        expr: weir_redis_up{job=~".*weir.*"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node has no directory, so it cannot find streams that it does not carry.
      - alert: WeirSettingsDiffer
        expr: weir_differing_settings{job=~".*weir.*"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Nodes differ in a setting in which they must agree. Their logs name it.
      - alert: WeirSiteOutOfReach
        expr: weir_unreachable_sites{job=~".*weir.*"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Another site does not answer, so its streams do not play here. /api/v1/sites says why.
      - alert: WeirRelaysFailing
        expr: rate(weir_relay_failures_total{job=~".*weir.*"}[5m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node cannot reach others.
      - alert: WeirBuffersShortened
        expr: weir_buffer_bytes{job=~".*weir.*"} / weir_buffer_limit_bytes > 0.7
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The memory budget is nearly used up, so live windows are cut short.
      - alert: WeirNodeFull
        expr: rate(weir_refusals_total{job=~".*weir.*", reason=~"capacity|memory"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A node is turning clients away.
      - alert: WeirEncodersFull
        expr: sum(weir_jobs{job=~".*weir.*"}) / (sum(weir_encoder_capacity{job=~".*weir.*"}) > 0) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The encoders have little room, and a publish without one is denied.
      - alert: WeirJobsFailing
        expr: increase(weir_job_failures_total{job=~".*weir.*"}[15m]) > 2
        for: 0m
        labels: { severity: warning }
        annotations:
          summary: Encoders are giving up jobs.
      - alert: WeirEventsWaiting
        expr: weir_event_backlog{job=~".*weir.*"} > 0 and rate(weir_webhook_failures_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The application is not taking events.
      - alert: WeirCertificateExpiring
        expr: weir_certificate_expiry_timestamp_seconds{job=~".*weir.*"} - time() < 7 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A certificate that a node serves expires within a week, or has expired.
