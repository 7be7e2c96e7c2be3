# Alerts for DISCO. They expect a scrape job named `disco`, with every server of one cluster as a target.
groups:
  - name: disco
    rules:
      - alert: DiscoServerDown
        expr: up{job="disco"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes. Start it, or read its log."
      - alert: DiscoClusterDown
        expr: max by (job) (up{job="disco"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No server answers scrapes.
      - alert: DiscoShardsNotServed
        expr: sum by (job) (disco_shards_served) < max by (job) (disco_cluster_shards)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Only {{ $value }} shards are served. `disco status` says why.
      - alert: DiscoNoMaster
        expr: sum by (job) (disco_master) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: There is no master, so no shard can move. Check ZooKeeper.
      - alert: DiscoServerNotReady
        expr: disco_ready == 0 and disco_draining == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs and does not serve. Its /ready says why."
      - alert: DiscoServerLeftDrained
        expr: disco_draining == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been drained for an hour. Undrain or remove it."
      - alert: DiscoLeaseMarginLow
        expr: avg_over_time(disco_lease_margin_seconds[5m]) < disco_lease_length_seconds / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} renews its lease late. Check ZooKeeper's latency, and this machine's CPU."
      - alert: DiscoServerRejoining
        expr: increase(disco_incarnations_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its membership. Its log says why."
      - alert: DiscoMountHung
        expr: disco_mount_wait_seconds > 10
        labels: {severity: critical}
        annotations:
          summary: The shared mount does not answer {{ $labels.instance }}.
      - alert: DiscoFsyncSlow
        expr: histogram_quantile(0.99, rate(disco_log_fsync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} waits long for fsync, and so does every write. Check the mount."
      - alert: DiscoLogGrowing
        expr: disco_log_bytes > 3 * disco_log_target_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Checkpoints on {{ $labels.instance }} are behind, and writers will soon wait for them.
      - alert: DiscoDiskLow
        expr: disco_disk_free_bytes < disco_disk_reserve_bytes + clamp_max(disco_disk_size_bytes / 10, 100e9)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.disk }} disk of {{ $labels.instance }} is nearly full.
      - alert: DiscoDiskFull
        expr: disco_disk_free_bytes < disco_disk_reserve_bytes
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses puts: its {{ $labels.disk }} disk is full."
      - alert: DiscoShardDamaged
        expr: disco_shards_damaged > 0
        labels: {severity: critical}
        annotations:
          summary: A file that {{ $labels.instance }} needs is damaged or missing. `disco status` names it.
      - alert: DiscoKeysLocked
        expr: disco_transaction_old_intents > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Keys on {{ $labels.instance }} stay locked by transactions that wait for a shard. `disco status` names it.
      - alert: DiscoCallsFailing
        expr: >-
          sum by (job) (rate(disco_call_failures_total{reason=~"unavailable|unknown|no_space|damaged"}[5m]))
          > 0.05 * sum by (job) (rate(disco_calls_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Servers fail more than one attempt in twenty.
      - alert: DiscoCertificateExpiring
        expr: disco_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The certificate of {{ $labels.instance }} expires within two weeks. Replace it and its key.
