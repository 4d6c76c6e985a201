# Prometheus alert rules. They expect the scrape job to be called "secondaryd".
groups:
  - name: secondaryd
    rules:
      - alert: SecondarydDown
        expr: up{job="secondaryd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "secondaryd on {{ $labels.instance }} does not answer"

      # A daemon with no zones needs no worker.
      - alert: SecondarydNoWorkers
        expr: secondaryd_workers == 0 and ignoring (state) secondaryd_zones > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No worker answers queries on {{ $labels.instance }}"

      - alert: SecondarydResolverDown
        expr: secondaryd_resolver_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The resolver on {{ $labels.instance }} does not respond"

      - alert: SecondarydZoneNotServed
        expr: secondaryd_zone_serving == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.zone }} is expired or was never loaded on {{ $labels.instance }}"

      # This also catches a zone that refreshes happily from an upstream which has lost the primary.
      - alert: SecondarydZoneExpiring
        expr: >
          secondaryd_zone_expires_in_seconds < secondaryd_zone_soa_expire_seconds / 4
          and secondaryd_zone_serving == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.zone }} expires in {{ $value | humanizeDuration }} on {{ $labels.instance }}"

      - alert: SecondarydSignaturesRunningOut
        expr: secondaryd_zone_signatures_expire_in_seconds > 0 and secondaryd_zone_signatures_running_out == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Signatures of {{ $labels.zone }} end in {{ $value | humanizeDuration }} on {{ $labels.instance }}"

      - alert: SecondarydSignaturesExpired
        expr: secondaryd_zone_signatures_expire_in_seconds <= 0 and secondaryd_zone_signatures_running_out == 1
        labels: {severity: critical}
        annotations:
          summary: "Signatures of {{ $labels.zone }} have expired on {{ $labels.instance }}, so validation fails"

      - alert: SecondarydZoneNotRefreshing
        expr: secondaryd_zone_current == 0 and secondaryd_zone_serving == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.zone }} is not refreshing on {{ $labels.instance }}; `secondaryd status` says why"

      - alert: SecondarydVersionKeptBack
        expr: secondaryd_zone_kept_back == 1
        labels: {severity: critical}
        annotations:
          summary: "A version of {{ $labels.zone }} is kept back on {{ $labels.instance }}; `secondaryd diff` shows it"

      - alert: SecondarydZoneHeld
        expr: secondaryd_zone_held == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.zone }} is still held on {{ $labels.instance }}; `secondaryd status {{ $labels.zone }}` says what to do"

      - alert: SecondarydPrimaryFailing
        expr: secondaryd_primary_failing_zones > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.primary }} fails for {{ $value }} zones on {{ $labels.instance }}"

      - alert: SecondarydDownstreamOverdue
        expr: secondaryd_downstream_zones_overdue > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.downstream }} is behind {{ $labels.instance }} in {{ $value }} zones, for over SOA retry"

      - alert: SecondarydDownstreamDown
        expr: secondaryd_downstream_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.downstream }} does not answer {{ $labels.instance }}"

      - alert: SecondarydNotifyRefused
        expr: increase(secondaryd_notify_failures_total[15m]) > 0 and secondaryd_downstream_up == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.downstream }} keeps turning down NOTIFY from {{ $labels.instance }}"

      - alert: SecondarydReloadFailed
        expr: secondaryd_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last reload failed on {{ $labels.instance }}, which may not start again; run `secondaryd check`"

      - alert: SecondarydDrained
        expr: secondaryd_drained == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} is still drained; `secondaryd undrain` ends that"

      - alert: SecondarydFanoutLagging
        expr: secondaryd_fanout_lag_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The cache {{ $labels.cache }} may hold old answers: it is {{ $value | humanizeDuration }} behind"

      - alert: SecondarydLogDropping
        expr: increase(secondaryd_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Log lines are being lost on {{ $labels.instance }}: the log is not read, or its disk is failing"

      - alert: SecondarydUncompiled
        expr: secondaryd_build_info{compiled="false"} == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "secondaryd on {{ $labels.instance }} is uncompiled, and so much slower"
