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

      # increase() misses what a daemon counts before its first scrape, so the rules that fire on a
      # single event also take any count of a daemon that is new.
      - alert: FangateFoundMalware
        expr: >-
          increase(fangate_detections_total[10m]) > 0
          or fangate_detections_total > 0 and fangate_uptime_seconds < 600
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
          or (
            sum by (instance, reason) (fangate_decisions_total{reason=~"oversize|encrypted"}) > 0
            or sum by (instance, reason) (fangate_background_unscanned_total{reason=~"oversize|encrypted"}) > 0
          ) and on (instance) fangate_uptime_seconds < 600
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

      # Keep the limit on a bound of the histogram, such as 0.25, 1 or 2.5: between two, this guesses.
      - alert: FangateSlow
        expr: histogram_quantile(0.99, rate(fangate_decision_seconds_bucket[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: One open in a hundred waits over a second on {{ $labels.instance }}. See "fangate top".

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
          or fangate_dropped_log_lines_total + fangate_dropped_reports_total + fangate_lost_events_total > 0
          and fangate_uptime_seconds < 600
        labels: { severity: warning }
        annotations:
          summary: The log on {{ $labels.instance }} is missing events.

      - alert: FangatePaused
        expr: fangate_paused == 1
        labels: { severity: warning }
        annotations:
          summary: fangate is paused on {{ $labels.instance }}, and denies nothing. "fangate history" says who asked.

      # A pause is degraded too. Trouble that is over shows for up to 10 minutes.
      - alert: FangateDegraded
        expr: fangate_degraded == 1 unless fangate_paused == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: fangate is not doing its whole job on {{ $labels.instance }}. See "fangate status".

      # The hour is for a rollout. If hosts differ by design, put the label of their role beside job.
      - alert: FangatePolicyDrift
        expr: count by (job) (count by (job, sha256) (fangate_policy_info)) > 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The hosts of {{ $labels.job }} have {{ $value }} different policies. See fangate_policy_info.

      # Nine days are the timer's week, its delay and a long sweep. A host that has never swept is
      # overdue if that was already so nine days ago, so Prometheus must keep ten. Unlike "for", that
      # does not begin again with each restart, and last_over_time keeps the alert up through one.
      - alert: FangateSweepOverdue
        expr: >-
          time() - (last_over_time(fangate_last_sweep_timestamp_seconds[1h]) > 0) > 9 * 86400
          or last_over_time(fangate_last_sweep_timestamp_seconds[1h]) == 0
          and last_over_time(fangate_last_sweep_timestamp_seconds[1d] offset 9d) == 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has not finished a sweep in nine days. See "systemctl status fangate-sweep.timer".'
