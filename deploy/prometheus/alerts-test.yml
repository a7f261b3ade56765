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
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 40m
        exp_samples: []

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
