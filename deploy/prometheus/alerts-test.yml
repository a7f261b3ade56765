# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a healthy fleet with a short outage raises nothing
    interval: 1m
    input_series:
      - {series: 'memquorum_ready{instance="a"}', values: 1x40}
      - {series: 'memquorum_requests_total{instance="a",outcome="hit"}', values: 0+1000x40}
      - {series: 'memquorum_requests_total{instance="a",outcome="error"}', values: 0+1x40}
      - {series: 'memquorum_node_state{instance="a",node="n",state="down"}', values: 0x37 1x2}
      - {series: 'memquorum_node_state{instance="a",node="m",state="syncing"}', values: 0x20 1x19}
      - {series: 'memquorum_ring_info{instance="a",ring="1"}', values: 1x40}
      - {series: 'memquorum_ring_info{instance="b",ring="1"}', values: 1x40}
      - {series: 'memquorum_source_up{instance="a",source="s"}', values: 1x40}
      - {series: 'memquorum_reload_failed{instance="a"}', values: 0x40}
      - {series: 'memquorum_embedded_nodes{instance="a"}', values: 0x40}
      - {series: 'up{instance="a"}', values: 1x37 0x2}
      - {series: 'memquorum_build_info{instance="a"}', values: 1x37 stale}
      - {series: 'memquorum_warnings{instance="a"}', values: 0x32 1x4 0x2}
      - {series: 'memquorum_node_unindexed_keys{instance="a",node="n"}', values: 0x40}
      - {series: 'memquorum_migration_server_stale{instance="a",server="o"}', values: 0x40}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 40m
        exp_samples: []

  - name: pools have rings of their own, and one that is not ready is named
    interval: 1m
    input_series:
      - {series: 'memquorum_ready{instance="a"}', values: 1x40}
      - {series: 'memquorum_pool_ready{instance="a",pool="default"}', values: 1x40}
      - {series: 'memquorum_pool_ready{instance="a",pool="p"}', values: 0x40}
      - {series: 'memquorum_ring_info{instance="a",ring="1"}', values: 1x40}
      - {series: 'memquorum_ring_info{instance="a",pool="p",ring="2"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="MemquorumPoolNotReady",pool="p"}', value: 1}

  - name: each lasting fault raises its alert once
    interval: 1m
    input_series:
      - {series: 'memquorum_ready{instance="a"}', values: 0x40}
      - {series: 'memquorum_requests_total{instance="a",outcome="hit"}', values: 0+1000x40}
      - {series: 'memquorum_requests_total{instance="a",outcome="error"}', values: 0+50x40}
      - {series: 'memquorum_node_state{instance="a",node="n",state="down"}', values: 1x40}
      - {series: 'memquorum_node_state{instance="b",node="n",state="down"}', values: 1x40}
      - {series: 'memquorum_node_state{instance="a",node="m",state="syncing"}', values: 1x40}
      - {series: 'memquorum_ring_info{instance="a",ring="1"}', values: 1x40}
      - {series: 'memquorum_ring_info{instance="b",ring="2"}', values: 1x40}
      - {series: 'memquorum_source_up{instance="a",source="s"}', values: 0x40}
      - {series: 'memquorum_reload_failed{instance="a"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="MemquorumNotReady"}', value: 1}
          - {labels: '{alertname="MemquorumErrors"}', value: 1}
          - {labels: '{alertname="MemquorumNodeDown"}', value: 1}
          - {labels: '{alertname="MemquorumNodeStillSyncing"}', value: 1}
          - {labels: '{alertname="MemquorumRingsDiffer"}', value: 1}
          - {labels: '{alertname="MemquorumSourceFailing"}', value: 1}
          - {labels: '{alertname="MemquorumReloadFailed"}', value: 1}

  - name: replacing sidecars raises nothing, nor does a failing target of another job
    interval: 1m
    input_series:
      - {series: 'up{job="j",instance="a"}', values: 0 1x2 0 stale}
      - {series: 'up{job="j",instance="b"}', values: _x5 0 1x2 0 stale}
      - {series: 'up{job="j",instance="c"}', values: _x10 0 1x19}
      - {series: 'memquorum_build_info{job="j",instance="a"}', values: _ 1x2 stale}
      - {series: 'memquorum_build_info{job="j",instance="b"}', values: _x6 1x2 stale}
      - {series: 'memquorum_build_info{job="j",instance="c"}', values: _x11 1x19}
      - {series: 'up{job="other",instance="x"}', values: 0x30}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []

  - name: a sidecar that stops answering, or never did, is down
    interval: 1m
    input_series:
      - {series: 'up{job="j",instance="a"}', values: 1x20}
      - {series: 'up{job="j",instance="b"}', values: 1x9 0x10}
      - {series: 'up{job="j",instance="c"}', values: _x10 0x10}
      - {series: 'memquorum_build_info{job="j",instance="a"}', values: 1x20}
      - {series: 'memquorum_build_info{job="j",instance="b"}', values: 1x9 stale}
    alert_rule_test:
      - {alertname: MemquorumSidecarDown, eval_time: 14m}
      - {alertname: MemquorumSidecarsGone, eval_time: 20m}
      - alertname: MemquorumSidecarDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: j, instance: b}
            exp_annotations: {summary: b cannot be scraped.}
          - exp_labels: {severity: critical, job: j, instance: c}
            exp_annotations: {summary: c cannot be scraped.}

  - name: a job whose sidecars all vanish is reported once, and for a day
    interval: 1m
    input_series:
      - {series: 'memquorum_build_info{job="j",instance="a"}', values: 1x9 stale}
      - {series: 'memquorum_build_info{job="j",instance="b"}', values: 1x9 stale}
      - {series: 'memquorum_build_info{job="k",instance="c"}', values: 1x1500}
    alert_rule_test:
      - {alertname: MemquorumSidecarsGone, eval_time: 14m}
      - alertname: MemquorumSidecarsGone
        eval_time: 15m
        exp_alerts: &gone
          - exp_labels: {severity: critical, job: j}
            exp_annotations: {summary: No sidecar of j reports any more.}
      - {alertname: MemquorumSidecarsGone, eval_time: 24h, exp_alerts: *gone}
      - {alertname: MemquorumSidecarsGone, eval_time: 25h}

  - name: a sidecar on embedded nodes is named until it is restarted on real ones
    interval: 1m
    input_series:
      - {series: 'memquorum_embedded_nodes{job="j",instance="a"}', values: 1x4 0x5}
      - {series: 'memquorum_embedded_nodes{job="j",instance="b"}', values: 0x10}
    alert_rule_test:
      - {alertname: MemquorumEmbeddedNodes, eval_time: 0m}
      - alertname: MemquorumEmbeddedNodes
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: j, instance: a}
            exp_annotations: {summary: "a has no nodes configured, and keeps a private cache."}
      - {alertname: MemquorumEmbeddedNodes, eval_time: 5m}

  - name: a warning is reported although no sidecar lives for ten minutes
    interval: 1m
    input_series:
      - {series: 'memquorum_warnings{job="j",instance="a"}', values: 1x3 stale}
      - {series: 'memquorum_warnings{job="j",instance="b"}', values: _x5 1x3 stale}
      - {series: 'memquorum_warnings{job="j",instance="c"}', values: _x10 2x2 0x7}
    alert_rule_test:
      - {alertname: MemquorumWarning, eval_time: 9m}
      - alertname: MemquorumWarning
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: j}
            exp_annotations: {summary: A sidecar of j has a warning; see its /status.}
      - {alertname: MemquorumWarning, eval_time: 15m}

  - name: a partial refill is reported at once, and outlasts the sidecar that saw it
    interval: 1m
    input_series:
      - series: memquorum_node_unindexed_keys{job="j",instance="a",node="n"}
        values: 0x4 1200x1 stale
      - {series: 'memquorum_node_unindexed_keys{job="j",instance="b",node="n"}', values: 0x20}
      - {series: 'memquorum_node_unindexed_keys{job="j",instance="b",node="m"}', values: 0x20}
    alert_rule_test:
      - {alertname: MemquorumPartialRefill, eval_time: 4m}
      - alertname: MemquorumPartialRefill
        eval_time: 5m
        exp_alerts: &partial
          - exp_labels: {severity: warning, job: j, node: "n"}
            exp_annotations: {summary: The last refill of n left out about 1200 keys.}
      - {alertname: MemquorumPartialRefill, eval_time: 15m, exp_alerts: *partial}
      - {alertname: MemquorumPartialRefill, eval_time: 17m}

  - name: a stale old server is reported at once, and once, until the migration is over
    interval: 1m
    input_series:
      - series: memquorum_migration_server_stale{job="j",instance="a",server="o"}
        values: 0x4 1x1 stale
      - series: memquorum_migration_server_stale{job="j",instance="b",server="o"}
        values: _x8 1x4 stale
      - series: memquorum_migration_server_stale{job="j",instance="b",server="p"}
        values: _x8 0x4 stale
    alert_rule_test:
      - {alertname: MemquorumOldServerStale, eval_time: 4m}
      - alertname: MemquorumOldServerStale
        eval_time: 5m
        exp_alerts: &stale
          - exp_labels: {severity: warning, job: j, server: o}
            exp_annotations:
              summary: The old server o has missed a change, and is not read again.
      - {alertname: MemquorumOldServerStale, eval_time: 7m, exp_alerts: *stale}
      - {alertname: MemquorumOldServerStale, eval_time: 12m, exp_alerts: *stale}
      - {alertname: MemquorumOldServerStale, eval_time: 15m}

  - name: a node that evicts young items is reported once, however many sidecars see it
    interval: 1m
    input_series:
      - {series: 'memquorum_node_evicts_young_items{job="j",instance="a",node="o"}', values: 0 1 0}
      - {series: 'memquorum_node_evicts_young_items{job="j",instance="b",node="o"}', values: 0 1 0}
      - {series: 'memquorum_node_evicts_young_items{job="j",instance="b",node="p"}', values: 0x2}
    alert_rule_test:
      - {alertname: MemquorumNodeEvictsYoungItems, eval_time: 0m}
      - alertname: MemquorumNodeEvictsYoungItems
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: o}
            exp_annotations:
              summary: o evicts items that were just in use, and needs more memory.
      - {alertname: MemquorumNodeEvictsYoungItems, eval_time: 2m}
