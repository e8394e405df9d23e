# Prometheus rules for redirector. RedirectorDown expects the scrape job to be called "redirector".
groups:
  - name: redirector
    rules:
      - alert: RedirectorDown
        expr: up{job="redirector"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent does not answer. XDP may still serve its last table."

      - alert: RedirectorNotReady
        expr: redirector_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The node is not ready for traffic. /readyz says why."

      - alert: RedirectorXdpDetached
        expr: redirector_xdp_mode{mode="none"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "XDP is not attached to {{ $labels.interface }}. Run redirector doctor."

      - alert: RedirectorXdpUnpinned
        expr: redirector_xdp_pinned == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "XDP would stop with the agent. Run redirector doctor."

      - alert: RedirectorFastPathMissed
        expr: |
          sum without (reason) (rate(redirector_xdp_passed_up_total{reason=~"no-room|no-route|no-entry|hidden-tag|over-mtu|busy"}[5m]))
            > 0.05 * sum without (path, outcome) (rate(redirector_dns_queries_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "XDP passes up over 5% of queries that it should answer itself."

      - alert: RedirectorQueriesFail
        expr: |
          sum without (path, outcome) (rate(redirector_dns_queries_total{outcome=~"servfail|failed"}[5m]))
            > 0.01 * sum without (path, outcome) (rate(redirector_dns_queries_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of DNS queries fail. Check dns.backend."

      - alert: RedirectorQueriesDropped
        expr: rate(redirector_dns_udp_drops_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Queries are lost at the agent's sockets. See what XDP passes up, and dns.threads."

      - alert: RedirectorZoneExpiring
        expr: 0 < redirector_zone_time_left_seconds < redirector_zone_age_seconds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.zone }} is halfway to its expiry without word from a primary. Run redirector status."

      - alert: RedirectorZoneExpired
        expr: redirector_zone_time_left_seconds == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.zone }} has no current copy, so its static names fail. Run redirector status."

      # Renewal comes 5 days before the end.
      - alert: RedirectorSignaturesExpiring
        expr: redirector_dnssec_expiry_time_seconds - time() < 4 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The signatures of {{ $labels.zone }} are not being renewed. Run redirector status, and check the clock."

      - alert: RedirectorKeysRefused
        expr: redirector_dnssec_keys_refused == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The key files of {{ $labels.zone }} cannot be used, and a restart may fail. Run redirector status."

      # An update holds the old routes and the new for a moment.
      - alert: RedirectorTrieFilling
        expr: redirector_xdp_trie_entries / redirector_xdp_trie_capacity > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The trie is over half full. Raise xdp.trie-entries."

      - alert: RedirectorReloadRefused
        expr: redirector_reload_refused == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The last reload was refused, and a restart may fail. Run redirector check."

      - alert: RedirectorAdvertisementErrors
        expr: increase(redirector_advertisement_errors_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Advertisements of {{ $labels.dcdn }} keep failing. Its last good one is in use."

      - alert: RedirectorDcdnDegraded
        expr: redirector_dcdn_state{state=~"waiting|unhealthy|restrained|empty"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.dcdn }} is {{ $labels.state }}, so it gets less traffic or none."

      - alert: RedirectorAdvertisementHeld
        expr: redirector_dcdn_guard{state="held"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An advertisement of {{ $labels.dcdn }} is held. Run redirector diff {{ $labels.dcdn }}."

      # Traffic has moved already, so this does not wait.
      - alert: RedirectorCoverageJumped
        expr: redirector_dcdn_guard{state="exceeded"} == 1
        labels: {severity: warning}
        annotations:
          summary: "A change of {{ $labels.dcdn }} beyond the limits is live. Accept it or roll it back."

      - alert: RedirectorGeoJumped
        expr: redirector_geo_guard == 1
        labels: {severity: warning}
        annotations:
          summary: "New geo databases move a dCDN's coverage beyond the limits. Run redirector status."

      - alert: RedirectorFleetCutOff
        expr: redirector_fleet_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The node cannot reach NATS, and serves what it last knew."
