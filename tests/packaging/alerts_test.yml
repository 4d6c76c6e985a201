rule_files: [../../packaging/alerts.yml]
tests:
  - name: each trouble raises its alert, and a healthy zone raises none
    interval: 1m
    input_series:
      - {series: 'up{job="secondaryd",instance="ns2"}', values: 0x70}
      - {series: 'secondaryd_zone_serving{instance="ns1",zone="dead."}', values: 0x70}
      - {series: 'secondaryd_zone_current{instance="ns1",zone="dead."}', values: 0x70}
      - {series: 'secondaryd_zone_expires_in_seconds{instance="ns1",zone="dead."}', values: 0x70}
      - {series: 'secondaryd_zone_soa_expire_seconds{instance="ns1",zone="dead."}', values: 604800x70}
      - {series: 'secondaryd_zone_serving{instance="ns1",zone="late."}', values: 1x70}
      - {series: 'secondaryd_zone_current{instance="ns1",zone="late."}', values: 0x70}
      - {series: 'secondaryd_zone_expires_in_seconds{instance="ns1",zone="late."}', values: 3600x70}
      - {series: 'secondaryd_zone_soa_expire_seconds{instance="ns1",zone="late."}', values: 604800x70}
      - {series: 'secondaryd_zone_serving{instance="ns1",zone="fine."}', values: 1x70}
      - {series: 'secondaryd_zone_current{instance="ns1",zone="fine."}', values: 1x70}
      - {series: 'secondaryd_zone_expires_in_seconds{instance="ns1",zone="fine."}', values: 600000x70}
      - {series: 'secondaryd_zone_soa_expire_seconds{instance="ns1",zone="fine."}', values: 604800x70}
      - {series: 'secondaryd_zone_kept_back{instance="ns1",zone="shrunk."}', values: 1x70}
      - {series: 'secondaryd_zone_kept_back{instance="ns1",zone="fine."}', values: 0x70}
      - {series: 'secondaryd_zone_held{instance="ns1",zone="held."}', values: 1x70}
      - {series: 'secondaryd_zone_held{instance="ns1",zone="fine."}', values: 0x70}
      - {series: 'secondaryd_primary_failing_zones{instance="ns1",primary="192.0.2.1:53"}', values: 2x70}
      - {series: 'secondaryd_fanout_lag_seconds{instance="ns1",cache="office"}', values: 120x70}
      - {series: 'secondaryd_fanout_lag_seconds{instance="ns1",cache="quick"}', values: 0x70}
      - {series: 'secondaryd_build_info{instance="ns1",compiled="false"}', values: 1x70}
      - {series: 'secondaryd_zones{instance="ns1",state="current"}', values: 5x70}
      - {series: 'secondaryd_zones{instance="resolver",state="current"}', values: 0x70}
      - {series: 'secondaryd_workers{instance="ns1"}', values: 0x70}
      - {series: 'secondaryd_workers{instance="resolver"}', values: 0x70}
      - {series: 'secondaryd_resolver_up{instance="resolver"}', values: 0x70}
      - {series: 'secondaryd_log_dropped_total{instance="ns1"}', values: 0+5x70}
      - {series: 'secondaryd_log_dropped_total{instance="resolver"}', values: 9x70}
      - {series: 'secondaryd_zone_signatures_expire_in_seconds{instance="ns1",zone="overdue."}', values: 7200x70}
      - {series: 'secondaryd_zone_signatures_running_out{instance="ns1",zone="overdue."}', values: 1x70}
      - {series: 'secondaryd_zone_signatures_expire_in_seconds{instance="ns1",zone="bogus."}', values: -60x70}
      - {series: 'secondaryd_zone_signatures_running_out{instance="ns1",zone="bogus."}', values: 1x70}
      - {series: 'secondaryd_zone_signatures_expire_in_seconds{instance="ns1",zone="fine."}', values: 7200x70}
      - {series: 'secondaryd_zone_signatures_running_out{instance="ns1",zone="fine."}', values: 0x70}
      - {series: 'secondaryd_downstream_up{instance="ns1",downstream="dead"}', values: 0x70}
      - {series: 'secondaryd_downstream_up{instance="ns1",downstream="refusing"}', values: 1x70}
      - {series: 'secondaryd_downstream_up{instance="ns1",downstream="fine"}', values: 1x70}
      - {series: 'secondaryd_downstream_zones_overdue{instance="ns1",downstream="dead"}', values: 3x70}
      - {series: 'secondaryd_downstream_zones_overdue{instance="ns1",downstream="fine"}', values: 0x70}
      - {series: 'secondaryd_notify_failures_total{instance="ns1",downstream="dead"}', values: 0+1x70}
      - {series: 'secondaryd_notify_failures_total{instance="ns1",downstream="refusing"}', values: 0+1x70}
      - {series: 'secondaryd_notify_failures_total{instance="ns1",downstream="fine"}', values: 4x70}
      - {series: 'secondaryd_last_reload_successful{instance="ns1"}', values: 0x70}
      - {series: 'secondaryd_last_reload_successful{instance="ns2"}', values: 1x70}
      - {series: 'secondaryd_drained{instance="ns1"}', values: 1x70}
      - {series: 'secondaryd_drained{instance="ns2"}', values: 0x70}
    promql_expr_test:
      - expr: sum by (alertname, zone, cache, downstream) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="SecondarydDown"}', value: 1}
          - {labels: '{alertname="SecondarydNoWorkers"}', value: 1}
          - {labels: '{alertname="SecondarydResolverDown"}', value: 1}
          - {labels: '{alertname="SecondarydZoneNotServed",zone="dead."}', value: 1}
          - {labels: '{alertname="SecondarydZoneExpiring",zone="late."}', value: 1}
          - {labels: '{alertname="SecondarydZoneNotRefreshing",zone="late."}', value: 1}
          - {labels: '{alertname="SecondarydSignaturesRunningOut",zone="overdue."}', value: 1}
          - {labels: '{alertname="SecondarydSignaturesExpired",zone="bogus."}', value: 1}
          - {labels: '{alertname="SecondarydVersionKeptBack",zone="shrunk."}', value: 1}
          - {labels: '{alertname="SecondarydZoneHeld",zone="held."}', value: 1}
          - {labels: '{alertname="SecondarydPrimaryFailing"}', value: 1}
          - {labels: '{alertname="SecondarydFanoutLagging",cache="office"}', value: 1}
          - {labels: '{alertname="SecondarydDownstreamOverdue",downstream="dead"}', value: 1}
          - {labels: '{alertname="SecondarydDownstreamDown",downstream="dead"}', value: 1}
          - {labels: '{alertname="SecondarydNotifyRefused",downstream="refusing"}', value: 1}
          - {labels: '{alertname="SecondarydReloadFailed"}', value: 1}
          - {labels: '{alertname="SecondarydDrained"}', value: 1}
          - {labels: '{alertname="SecondarydLogDropping"}', value: 1}
          - {labels: '{alertname="SecondarydUncompiled"}', value: 1}
    alert_rule_test:
      - alertname: SecondarydZoneExpiring
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: ns1, zone: late.}
            exp_annotations: {summary: late. expires in 1h 0m 0s on ns1}
