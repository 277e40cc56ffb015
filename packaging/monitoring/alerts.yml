# Prometheus alert rules. The two that notice a dead process expect the jobs oklog and oklog-agent.
groups:
  - name: oklog-server
    rules:
      - alert: OklogServerDown
        expr: up{job="oklog"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see systemctl status oklog"
      - alert: OklogNodeMissing
        expr: oklog_cluster_size < max_over_time(oklog_cluster_size[1h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees fewer nodes than it did; oklog status names them"
      - alert: OklogWritesFailing
        expr: increase(oklog_ingest_write_errors_total[5m]) + increase(oklog_store_build_errors_total[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk"
      - alert: OklogStoreUnwritable
        expr: oklog_store_unwritable == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store; oklog status says why"
      - alert: OklogPossibleLoss
        expr: oklog_cluster_possible_losses > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has given up a replaced node that may have held records; see oklog status"
      - alert: OklogWorkerRestarted
        expr: increase(oklog_worker_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} met a bug and restarted a worker; its log has more"
      - alert: OklogBacklogGrowing
        expr: oklog_ingest_backlog_bytes > 256 * 1024^2 and deriv(oklog_ingest_backlog_bytes[10m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds records that the stores are not taking; see oklog status"
      - alert: OklogSegmentDamaged
        expr: increase(oklog_ingest_quarantined_segments_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has set a damaged segment aside; check its disk"
      - alert: OklogEvictingEarly
        expr: increase(oklog_store_evicted_bytes_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} erases records before their time; give it more room, or keep less"
      - alert: OklogCompactionFailing
        expr: increase(oklog_store_compaction_errors_total[30m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot compact; its log says why"
      - alert: OklogArchiveFailing
        expr: oklog_archive_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot list or write its archive; oklog status says why"
      - alert: OklogAnswersPartial
        expr: increase(oklog_search_partial_answers_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives answers that may lack records; see oklog status"

  - name: oklog-agent
    rules:
      - alert: OklogAgentDown
        expr: up{job="oklog-agent"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see systemctl status oklog-agent"
      - alert: OklogAgentCannotDeliver
        expr: oklog_forward_healthy_targets == 0 and oklog_forward_spool_bytes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has records waiting, and no server takes them; see oklog-agent status"
      - alert: OklogAgentSpoolUnwritable
        expr: oklog_forward_spool_unwritable == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its spool, and has stopped reading"
      - alert: OklogAgentFallingBehind
        expr: oklog_forward_lag_bytes > 256 * 1024^2 and deriv(oklog_forward_lag_bytes[10m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reads its files more slowly than they grow"
      - alert: OklogAgentLosingRecords
        expr: >-
          increase(oklog_forward_dropped_records_total[15m])
          + increase(oklog_forward_refused_records_total[15m])
          + increase(oklog_forward_damaged_spool_bytes_total[15m])
          + increase(oklog_forward_lost_file_bytes_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost records; oklog-agent status says how"
