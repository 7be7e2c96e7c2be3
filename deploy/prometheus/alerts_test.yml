# Run with `promtool test rules alerts_test.yml`. Each alert is checked just before it fires, and once it has.
rule_files: [alerts.yml]
tests:
  - name: one server stops, and then the other
    interval: 1m
    input_series:
      - {series: 'up{job="disco",instance="a"}', values: 1 0x10}
      - {series: 'up{job="disco",instance="b"}', values: 1x4 0x6}
    alert_rule_test:
      - {alertname: DiscoServerDown, eval_time: 2m, exp_alerts: []}
      - alertname: DiscoServerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "a does not answer scrapes. Start it, or read its log."
      - {alertname: DiscoClusterDown, eval_time: 5m, exp_alerts: []}
      - alertname: DiscoClusterDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: disco, severity: critical}
            exp_annotations:
              summary: "No server answers scrapes."
  - name: a failover passes, and an outage does not
    interval: 1m
    input_series:
      - {series: 'disco_cluster_shards{job="disco",instance="a"}', values: 64x9}
      - {series: 'disco_cluster_shards{job="disco",instance="b"}', values: 64x9}
      - {series: 'disco_shards_served{job="disco",instance="a"}', values: 32 0 32 0x6}
      - {series: 'disco_shards_served{job="disco",instance="b"}', values: 32x9}
      - {series: 'disco_master{job="disco",instance="a"}', values: 1 0 1 0x6}
      - {series: 'disco_master{job="disco",instance="b"}', values: 0x9}
    alert_rule_test:
      - {alertname: DiscoShardsNotServed, eval_time: 2m, exp_alerts: []}
      - alertname: DiscoShardsNotServed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: disco, severity: critical}
            exp_annotations:
              summary: "Only 32 shards are served. `disco status` says why."
      - {alertname: DiscoNoMaster, eval_time: 2m, exp_alerts: []}
      - alertname: DiscoNoMaster
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: disco, severity: critical}
            exp_annotations:
              summary: "There is no master, so no shard can move. Check ZooKeeper."
  - name: a drained server is expected not to be ready, for a while
    interval: 1m
    input_series:
      - {series: 'disco_ready{job="disco",instance="a"}', values: 0x70}
      - {series: 'disco_ready{job="disco",instance="b"}', values: 0x70}
      - {series: 'disco_draining{job="disco",instance="a"}', values: 0x70}
      - {series: 'disco_draining{job="disco",instance="b"}', values: 1x70}
    alert_rule_test:
      - {alertname: DiscoServerNotReady, eval_time: 1m, exp_alerts: []}
      - alertname: DiscoServerNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "a runs and does not serve. Its /ready says why."
      - {alertname: DiscoServerLeftDrained, eval_time: 59m, exp_alerts: []}
      - alertname: DiscoServerLeftDrained
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: disco, instance: b, severity: warning}
            exp_annotations:
              summary: "b has been drained for an hour. Undrain or remove it."
  - name: late renewals and evictions
    interval: 1m
    input_series:
      - {series: 'disco_lease_length_seconds{job="disco",instance="a"}', values: 1.5x20}
      - {series: 'disco_lease_length_seconds{job="disco",instance="b"}', values: 1.5x20}
      - {series: 'disco_lease_margin_seconds{job="disco",instance="a"}', values: 0.5x20}
      - {series: 'disco_lease_margin_seconds{job="disco",instance="b"}', values: 1.3 0 1.2x18}
      - {series: 'disco_incarnations_total{job="disco",instance="a"}', values: 1x15 2 3 4x3}
      - {series: 'disco_incarnations_total{job="disco",instance="b"}', values: 1x15 2x5}
    alert_rule_test:
      - {alertname: DiscoLeaseMarginLow, eval_time: 4m, exp_alerts: []}
      - alertname: DiscoLeaseMarginLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "a renews its lease late. Check ZooKeeper's latency, and this machine's CPU."
      - {alertname: DiscoServerRejoining, eval_time: 16m, exp_alerts: []}
      - alertname: DiscoServerRejoining
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "a keeps losing its membership. Its log says why."
  - name: a slow mount
    interval: 1m
    input_series:
      - {series: 'disco_mount_wait_seconds{job="disco",instance="a"}', values: 0 2 62}
      - {series: 'disco_mount_wait_seconds{job="disco",instance="b"}', values: 0 2 0}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="a",le="0.25"}', values: 0+90x20}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="a",le="1"}', values: 0+100x20}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="a",le="+Inf"}', values: 0+100x20}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="b",le="0.25"}', values: 0+999x20}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="b",le="1"}', values: 0+1000x20}
      - {series: 'disco_log_fsync_duration_seconds_bucket{job="disco",instance="b",le="+Inf"}', values: 0+1000x20}
      - {series: 'disco_log_bytes{job="disco",instance="a"}', values: 350x20}
      - {series: 'disco_log_bytes{job="disco",instance="b"}', values: 150x20}
      - {series: 'disco_log_target_bytes{job="disco",instance="a"}', values: 100x20}
      - {series: 'disco_log_target_bytes{job="disco",instance="b"}', values: 100x20}
    alert_rule_test:
      - {alertname: DiscoMountHung, eval_time: 1m, exp_alerts: []}
      - alertname: DiscoMountHung
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: critical}
            exp_annotations:
              summary: "The shared mount does not answer a."
      - {alertname: DiscoFsyncSlow, eval_time: 10m, exp_alerts: []}
      - alertname: DiscoFsyncSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "a waits long for fsync, and so does every write. Check the mount."
      - {alertname: DiscoLogGrowing, eval_time: 4m, exp_alerts: []}
      - alertname: DiscoLogGrowing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "Checkpoints on a are behind, and writers will soon wait for them."
  - name: a disk fills up
    interval: 1m
    input_series:
      - {series: 'disco_disk_free_bytes{job="disco",instance="a",disk="local"}', values: 120x11 40}
      - {series: 'disco_disk_free_bytes{job="disco",instance="b",disk="local"}', values: 500x12}
      - {series: 'disco_disk_reserve_bytes{job="disco",instance="a",disk="local"}', values: 50x12}
      - {series: 'disco_disk_reserve_bytes{job="disco",instance="b",disk="local"}', values: 50x12}
      - {series: 'disco_disk_size_bytes{job="disco",instance="a",disk="local"}', values: 1000x12}
      - {series: 'disco_disk_size_bytes{job="disco",instance="b",disk="local"}', values: 1000x12}
    alert_rule_test:
      - {alertname: DiscoDiskLow, eval_time: 9m, exp_alerts: []}
      - alertname: DiscoDiskLow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: disco, disk: local, instance: a, severity: warning}
            exp_annotations:
              summary: "The local disk of a is nearly full."
      - {alertname: DiscoDiskFull, eval_time: 11m, exp_alerts: []}
      - alertname: DiscoDiskFull
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: disco, disk: local, instance: a, severity: critical}
            exp_annotations:
              summary: "a refuses puts: its local disk is full."
  - name: damage fails calls, and failed conditions do not count
    interval: 1m
    input_series:
      - {series: 'disco_shards_damaged{job="disco",instance="a"}', values: 0x15 1x15}
      - {series: 'disco_shards_damaged{job="disco",instance="b"}', values: 0x30}
      - {series: 'disco_calls_total{job="disco",instance="a"}', values: 0+1000x40}
      - {series: 'disco_call_failures_total{job="disco",instance="a",reason="condition_failed"}', values: 0+500x40}
      - {series: 'disco_call_failures_total{job="disco",instance="a",reason="damaged"}', values: 0x15 0+200x24}
    alert_rule_test:
      - {alertname: DiscoShardDamaged, eval_time: 15m, exp_alerts: []}
      - alertname: DiscoShardDamaged
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: critical}
            exp_annotations:
              summary: "A file that a needs is damaged or missing. `disco status` names it."
      - {alertname: DiscoCallsFailing, eval_time: 20m, exp_alerts: []}
      - alertname: DiscoCallsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: disco, severity: warning}
            exp_annotations:
              summary: "Servers fail more than one attempt in twenty."
  - name: intents are old for a moment, and then for long
    interval: 1m
    input_series:
      - {series: 'disco_transaction_old_intents{job="disco",instance="a"}', values: 0 2 0 1 1}
    alert_rule_test:
      - {alertname: DiscoKeysLocked, eval_time: 2m, exp_alerts: []}
      - alertname: DiscoKeysLocked
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: critical}
            exp_annotations:
              summary: "Keys on a stay locked by transactions that wait for a shard. `disco status` names it."
  - name: a certificate nears its end, and a server with no TLS has none
    interval: 1m
    input_series:
      # Two weeks, and 90 s.
      - {series: 'disco_certificate_expiry_timestamp_seconds{job="disco",instance="a"}', values: 1209690x2}
      - {series: 'disco_certificate_expiry_timestamp_seconds{job="disco",instance="b"}', values: +Inf +Inf +Inf}
    alert_rule_test:
      - {alertname: DiscoCertificateExpiring, eval_time: 1m, exp_alerts: []}
      - alertname: DiscoCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: disco, instance: a, severity: warning}
            exp_annotations:
              summary: "The certificate of a expires within two weeks. Replace it and its key."
