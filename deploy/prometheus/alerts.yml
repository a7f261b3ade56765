groups:
  - name: memquorum
    rules:
      # A job is taken for one of sidecars if it has had any in the last day. A sidecar that is
      # replaced leaves the targets, or answers again, well within the five minutes.
      - alert: MemquorumSidecarDown
        expr: up == 0 and on (job) last_over_time(memquorum_build_info[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      # Single sidecars come and go, so only the loss of all is a fault.
      - alert: MemquorumSidecarsGone
        expr: >
          group by (job) (last_over_time(memquorum_build_info[1d]))
          unless on (job) memquorum_build_info
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No sidecar of {{ $labels.job }} reports any more."

      - alert: MemquorumNotReady
        expr: memquorum_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few nodes to serve requests."

      # The sidecar is ready for as long as some pool is.
      - alert: MemquorumPoolNotReady
        expr: memquorum_pool_ready == 0 and ignoring (pool) memquorum_ready == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few nodes of the pool {{ $labels.pool }}."

      - alert: MemquorumErrors
        expr: >
          sum without (command, outcome) (rate(memquorum_requests_total{outcome="error"}[5m]))
          / sum without (command, outcome) (rate(memquorum_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "More than 1% of the requests through {{ $labels.instance }} fail."

      - alert: MemquorumNodeDown
        expr: sum by (job, pool, node) (memquorum_node_state{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down for {{ $value }} sidecars."

      - alert: MemquorumNodeStillSyncing
        expr: sum by (job, pool, node) (memquorum_node_state{state="syncing"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has been syncing for half an hour."

      - alert: MemquorumRingsDiffer
        expr: count by (job, pool) (count by (job, pool, ring) (memquorum_ring_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Sidecars disagree about the nodes or the number of copies."

      - alert: MemquorumSourceFailing
        expr: memquorum_source_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no list of nodes from {{ $labels.source }}."

      - alert: MemquorumClockInDoubt
        expr: memquorum_clock_in_doubt == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found a clock that is wrong; see its /status."

      - alert: MemquorumReloadFailed
        expr: memquorum_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file, and would not restart with it."

      # Such a sidecar is ready and its requests succeed, so its application notices nothing.
      - alert: MemquorumEmbeddedNodes
        expr: memquorum_embedded_nodes == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no nodes configured, and keeps a private cache."

      # By job, and over a range, so that replacing a sidecar does not start the wait again.
      - alert: MemquorumWarning
        expr: max by (job) (max_over_time(memquorum_warnings[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A sidecar of {{ $labels.job }} has a warning; see its /status."

      # The refill is over, so waiting changes nothing. The range outlasts a change of sidecars.
      - alert: MemquorumPartialRefill
        expr: max by (job, pool, node) (max_over_time(memquorum_node_unindexed_keys[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The last refill of {{ $labels.node }} left out about {{ $value }} keys."

      # The sidecars show it for five minutes after the last such eviction.
      - alert: MemquorumNodeEvictsYoungItems
        expr: max by (job, pool, node) (memquorum_node_evicts_young_items) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} evicts items that were just in use, and needs more memory."

      # It stays stale until the next switch, so waiting changes nothing. The range outlasts a
      # change of sidecars.
      - alert: MemquorumOldServerStale
        expr: max by (job, pool, server) (max_over_time(memquorum_migration_server_stale[2m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The old server {{ $labels.server }} has missed a change, and is not read again."
