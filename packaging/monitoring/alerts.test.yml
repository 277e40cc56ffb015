# For `promtool test rules`: every alert fires for the instance "ill", and none for "well", whose
# problems are too brief or already over.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="oklog",instance="ill"}', values: 0x40}
      - {series: 'up{job="oklog",instance="well"}', values: 1x40}
      - {series: 'oklog_cluster_size{instance="ill"}', values: 3x10 2x30}
      - {series: 'oklog_cluster_size{instance="well"}', values: 2x10 3x30}
      - {series: 'oklog_ingest_write_errors_total{instance="ill"}', values: 0+1x40}
      - {series: 'oklog_ingest_write_errors_total{instance="well"}', values: 7x40}
      - {series: 'oklog_store_build_errors_total{instance="ill"}', values: 0x40}
      - {series: 'oklog_store_build_errors_total{instance="well"}', values: 0x40}
      - {series: 'oklog_store_unwritable{instance="ill"}', values: 1x40}
      - {series: 'oklog_store_unwritable{instance="well"}', values: 0x39 1}
      - {series: 'oklog_cluster_possible_losses{instance="ill"}', values: 1x40}
      - {series: 'oklog_cluster_possible_losses{instance="well"}', values: 1x20 0x20}
      - {series: 'oklog_worker_failures_total{instance="ill"}', values: 0x20 1x20}
      - {series: 'oklog_worker_failures_total{instance="well"}', values: 0x40}
      - {series: 'oklog_ingest_backlog_bytes{instance="ill"}', values: 300000000+1000000x40}
      - {series: 'oklog_ingest_backlog_bytes{instance="well"}', values: 900000000-1000000x40}
      - {series: 'oklog_ingest_quarantined_segments_total{instance="ill"}', values: 0x20 1x20}
      - {series: 'oklog_ingest_quarantined_segments_total{instance="well"}', values: 1x40}
      - {series: 'oklog_store_evicted_bytes_total{instance="ill"}', values: 0x20 4096x20}
      - {series: 'oklog_store_evicted_bytes_total{instance="well"}', values: 0x40}
      - {series: 'oklog_store_compaction_errors_total{instance="ill"}', values: 0+1x40}
      - {series: 'oklog_store_compaction_errors_total{instance="well"}', values: 0x5 1x35}
      - {series: 'oklog_archive_failing{instance="ill"}', values: 1x40}
      - {series: 'oklog_archive_failing{instance="well"}', values: 0x35 1x5}
      - {series: 'oklog_search_partial_answers_total{instance="ill"}', values: 0+1x40}
      - {series: 'oklog_search_partial_answers_total{instance="well"}', values: 0x35 1x5}
      - {series: 'up{job="oklog-agent",instance="ill"}', values: 0x40}
      - {series: 'up{job="oklog-agent",instance="well"}', values: 1x38 0x2}
      - {series: 'oklog_forward_healthy_targets{instance="ill"}', values: 0x40}
      - {series: 'oklog_forward_healthy_targets{instance="well"}', values: 0x40}
      - {series: 'oklog_forward_spool_bytes{instance="ill"}', values: 4096x40}
      - {series: 'oklog_forward_spool_bytes{instance="well"}', values: 0x40}
      - {series: 'oklog_forward_spool_unwritable{instance="ill"}', values: 1x40}
      - {series: 'oklog_forward_spool_unwritable{instance="well"}', values: 0x40}
      - {series: 'oklog_forward_lag_bytes{instance="ill"}', values: 300000000+1000000x40}
      - {series: 'oklog_forward_lag_bytes{instance="well"}', values: 900000000-1000000x40}
      - {series: 'oklog_forward_dropped_records_total{instance="ill"}', values: 0x40}
      - {series: 'oklog_forward_dropped_records_total{instance="well"}', values: 0x5 9x35}
      - {series: 'oklog_forward_refused_records_total{instance="ill"}', values: 0x40}
      - {series: 'oklog_forward_refused_records_total{instance="well"}', values: 0x40}
      - {series: 'oklog_forward_damaged_spool_bytes_total{instance="ill"}', values: 0x40}
      - {series: 'oklog_forward_damaged_spool_bytes_total{instance="well"}', values: 0x40}
      - {series: 'oklog_forward_lost_file_bytes_total{instance="ill"}', values: 0x35 80x5}
      - {series: 'oklog_forward_lost_file_bytes_total{instance="well"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="OklogServerDown",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogNodeMissing",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogWritesFailing",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogStoreUnwritable",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogPossibleLoss",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogWorkerRestarted",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogBacklogGrowing",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogSegmentDamaged",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogEvictingEarly",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogCompactionFailing",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogArchiveFailing",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAnswersPartial",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAgentDown",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAgentCannotDeliver",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAgentSpoolUnwritable",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAgentFallingBehind",instance="ill"}', value: 1}
          - {labels: '{alertname="OklogAgentLosingRecords",instance="ill"}', value: 1}
