# For `promtool test rules`. Each alert must fire for the fault, and not for what only looks like it.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="redirector", instance="bad"}', values: 0x30}
      - {series: 'up{job="redirector", instance="restarted"}', values: 1x28 0 0}
      - {series: 'up{job="other", instance="bad"}', values: 0x30}
    alert_rule_test:
      - alertname: RedirectorDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: redirector}
            exp_annotations: {summary: "The agent does not answer. XDP may still serve its last table."}

  - interval: 1m
    input_series:
      - {series: 'redirector_ready{instance="bad"}', values: 0x30}
      - {series: 'redirector_ready{instance="good"}', values: 0x5 1x25}
    alert_rule_test:
      - alertname: RedirectorNotReady
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "The node is not ready for traffic. /readyz says why."}

  - interval: 1m
    input_series:
      - {series: 'redirector_xdp_mode{instance="bad", interface="eth0", mode="none"}', values: 1x30}
      - {series: 'redirector_xdp_mode{instance="good", interface="eth0", mode="none"}', values: 0x30}
      - {series: 'redirector_xdp_mode{instance="good", interface="eth0", mode="native"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorXdpDetached
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, interface: eth0, mode: none}
            exp_annotations: {summary: "XDP is not attached to eth0. Run redirector doctor."}

  - interval: 1m
    input_series:
      - {series: 'redirector_xdp_pinned{instance="bad"}', values: 0x30}
      - {series: 'redirector_xdp_pinned{instance="good"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorXdpUnpinned
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "XDP would stop with the agent. Run redirector doctor."}

  - interval: 1m
    input_series:
      - {series: 'redirector_xdp_passed_up_total{instance="bad", reason="no-room"}', values: 0+100x30}
      - {series: 'redirector_dns_queries_total{instance="bad", path="xdp", outcome="answered"}', values: 0+1000x30}
      - {series: 'redirector_xdp_passed_up_total{instance="good", reason="no-room"}', values: 0+10x30}
      - {series: 'redirector_xdp_passed_up_total{instance="good", reason="not-steered"}', values: 0+900x30}
      - {series: 'redirector_dns_queries_total{instance="good", path="xdp", outcome="answered"}', values: 0+1000x30}
    alert_rule_test:
      - alertname: RedirectorFastPathMissed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "XDP passes up over 5% of queries that it should answer itself."}

  - interval: 1m
    input_series:
      - {series: 'redirector_dns_queries_total{instance="bad", path="userspace", outcome="servfail"}', values: 0+50x30}
      - {series: 'redirector_dns_queries_total{instance="bad", path="xdp", outcome="answered"}', values: 0+1000x30}
      - {series: 'redirector_dns_queries_total{instance="good", path="userspace", outcome="servfail"}', values: 0+5x30}
      - {series: 'redirector_dns_queries_total{instance="good", path="xdp", outcome="answered"}', values: 0+1000x30}
    alert_rule_test:
      - alertname: RedirectorQueriesFail
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "Over 1% of DNS queries fail. Check dns.backend."}

  - interval: 1m
    input_series:
      - {series: 'redirector_xdp_trie_entries{instance="bad"}', values: 600x30}
      - {series: 'redirector_xdp_trie_capacity{instance="bad"}', values: 1000x30}
      - {series: 'redirector_xdp_trie_entries{instance="good"}', values: 400x30}
      - {series: 'redirector_xdp_trie_capacity{instance="good"}', values: 1000x30}
    alert_rule_test:
      - alertname: RedirectorTrieFilling
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The trie is over half full. Raise xdp.trie-entries."}

  - interval: 1m
    input_series:
      - {series: 'redirector_reload_refused{instance="bad"}', values: 1x30}
      - {series: 'redirector_reload_refused{instance="good"}', values: 1x5 0x25}
    alert_rule_test:
      - alertname: RedirectorReloadRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The last reload was refused, and a restart may fail. Run redirector check."}

  - interval: 1m
    input_series:
      - {series: 'redirector_advertisement_errors_total{instance="bad", dcdn="a"}', values: 0+1x30}
      - {series: 'redirector_advertisement_errors_total{instance="bad", dcdn="once"}', values: 0x24 1x5}
    alert_rule_test:
      - alertname: RedirectorAdvertisementErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, dcdn: a}
            exp_annotations: {summary: "Advertisements of a keep failing. Its last good one is in use."}

  - interval: 1m
    input_series:
      - {series: 'redirector_dcdn_state{instance="bad", dcdn="a", state="unhealthy"}', values: 1x30}
      - {series: 'redirector_dcdn_state{instance="bad", dcdn="b", state="drained"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorDcdnDegraded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, dcdn: a, state: unhealthy}
            exp_annotations: {summary: "a is unhealthy, so it gets less traffic or none."}

  - interval: 1m
    input_series:
      - {series: 'redirector_fleet_connected{instance="bad"}', values: 0x30}
      - {series: 'redirector_fleet_connected{instance="good"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorFleetCutOff
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The node cannot reach NATS, and serves what it last knew."}

  - interval: 1m
    input_series:
      - {series: 'redirector_dcdn_guard{instance="bad", dcdn="a", state="held"}', values: 1x30}
      - {series: 'redirector_dcdn_guard{instance="bad", dcdn="a", state="exceeded"}', values: 0x30}
      - {series: 'redirector_dcdn_guard{instance="bad", dcdn="b", state="exceeded"}', values: 0x29 1}
      - {series: 'redirector_dcdn_guard{instance="bad", dcdn="c", state="rolled-back"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorAdvertisementHeld
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, dcdn: a, state: held}
            exp_annotations: {summary: "An advertisement of a is held. Run redirector diff a."}
      - alertname: RedirectorCoverageJumped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, dcdn: b, state: exceeded}
            exp_annotations: {summary: "A change of b beyond the limits is live. Accept it or roll it back."}

  - interval: 1m
    input_series:
      - {series: 'redirector_dns_udp_drops_total{instance="bad"}', values: 0+600x30}
      - {series: 'redirector_dns_udp_drops_total{instance="burst"}', values: 0x10 9000x20}
    alert_rule_test:
      - alertname: RedirectorQueriesDropped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Queries are lost at the agent's sockets. See what XDP passes up, and dns.threads."}

  - interval: 1m
    input_series:
      - {series: 'redirector_zone_time_left_seconds{zone="good"}', values: 9000-60x30}
      - {series: 'redirector_zone_age_seconds{zone="good"}', values: 0+60x30}
      - {series: 'redirector_zone_time_left_seconds{zone="old"}', values: 4500-60x30}
      - {series: 'redirector_zone_age_seconds{zone="old"}', values: 4500+60x30}
      - {series: 'redirector_zone_time_left_seconds{zone="gone"}', values: 0x30}
      - {series: 'redirector_zone_age_seconds{zone="gone"}', values: 9000+60x30}
    alert_rule_test:
      - alertname: RedirectorZoneExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, zone: old}
            exp_annotations: {summary: "old is halfway to its expiry without word from a primary. Run redirector status."}
      - alertname: RedirectorZoneExpired
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, zone: gone}
            exp_annotations: {summary: "gone has no current copy, so its static names fail. Run redirector status."}

  # The tests' clock starts at 0, so these are in 5 days and in 4.
  - interval: 1m
    input_series:
      - {series: 'redirector_dnssec_expiry_time_seconds{zone="good"}', values: 432000x30}
      - {series: 'redirector_dnssec_expiry_time_seconds{zone="bad"}', values: 345600x30}
      - {series: 'redirector_dnssec_keys_refused{zone="good"}', values: 1x5 0x25}
      - {series: 'redirector_dnssec_keys_refused{zone="bad"}', values: 1x30}
    alert_rule_test:
      - alertname: RedirectorSignaturesExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, zone: bad}
            exp_annotations: {summary: "The signatures of bad are not being renewed. Run redirector status, and check the clock."}
      - alertname: RedirectorKeysRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, zone: bad}
            exp_annotations: {summary: "The key files of bad cannot be used, and a restart may fail. Run redirector status."}

  - interval: 1m
    input_series:
      - {series: 'redirector_geo_guard{instance="bad", state="held"}', values: 1x30}
      - {series: 'redirector_geo_guard{instance="good", state="held"}', values: 1x5 0x25}
    alert_rule_test:
      - alertname: RedirectorGeoJumped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, state: held}
            exp_annotations: {summary: "New geo databases move a dCDN's coverage beyond the limits. Run redirector status."}
