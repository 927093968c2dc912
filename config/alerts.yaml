# Example Prometheus alert rules. They assume a scrape job named "fangate", and a policy that sets
# metrics.listen. Add this file to rule_files in prometheus.yml.
groups:
  - name: fangate
    rules:
      - alert: FangateDown
        expr: up{job="fangate"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: fangate is not answering on {{ $labels.instance }}, so files may open unscanned.

      - alert: FangateFoundMalware
        expr: increase(fangate_detections_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Malware on {{ $labels.instance }}. See "journalctl FANGATE_EVENT=detection".

      - alert: FangateNoScanner
        expr: max by (instance) (fangate_scanner_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No scanner answers {{ $labels.instance }}, so new files get the fallback.

      - alert: FangateWatchNotCovered
        expr: fangate_watch_covered == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.path }} on {{ $labels.instance }} is not fully covered. See "fangate status".'

      - alert: FangateFallingBack
        expr: sum by (instance, reason) (rate(fangate_decisions_total{reason=~"timeout|error|overload"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} keeps answering without a verdict ({{ $labels.reason }}).'

      - alert: FangateUnscannableFiles
        expr: >-
          sum by (instance, reason) (increase(fangate_decisions_total{reason=~"oversize|encrypted"}[10m])) > 0
          or sum by (instance, reason) (increase(fangate_background_unscanned_total{reason=~"oversize|encrypted"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} met a file that cannot be scanned ({{ $labels.reason }}). See "journalctl FANGATE_EVENT=fallback".'

      - alert: FangateBacklogIsOld
        expr: fangate_background_oldest_seconds > 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Written or monitored files on {{ $labels.instance }} have waited an hour for their scan.

      - alert: FangateSignaturesOld
        expr: time() - (fangate_signatures_timestamp_seconds > 0) > 3 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A scanner of {{ $labels.instance }} has signatures that are over three days old. Check freshclam.

      - alert: FangateSlow
        expr: histogram_quantile(0.99, rate(fangate_decision_seconds_bucket[5m])) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: One open in a hundred waits over 0.5 s on {{ $labels.instance }}. See "fangate top".

      - alert: FangateQueueBackingUp
        expr: fangate_kernel_queue_length > 500
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Openers on {{ $labels.instance }} wait for fangate to get a processor.

      - alert: FangateLosingReports
        expr: >-
          increase(fangate_dropped_log_lines_total[10m]) > 0
          or increase(fangate_dropped_reports_total[10m]) > 0
          or increase(fangate_lost_events_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The log on {{ $labels.instance }} is missing events.
