groups:
  - name: memquorum
    rules:
      - alert: MemquorumNotReady
        expr: memquorum_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches too few nodes to serve requests."

      - alert: MemquorumErrors
        expr: >
          sum without (command, outcome) (rate(memquorum_requests_total{outcome="error"}[5m]))
          / sum without (command, outcome) (rate(memquorum_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "More than 1% of the requests through {{ $labels.instance }} fail."

      - alert: MemquorumNodeDown
        expr: sum by (job, node) (memquorum_node_state{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down for {{ $value }} sidecars."

      - alert: MemquorumNodeStillSyncing
        expr: sum by (job, node) (memquorum_node_state{state="syncing"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has been syncing for half an hour."

      - alert: MemquorumRingsDiffer
        expr: count by (job) (count by (job, ring) (memquorum_ring_info)) > 1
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
