# Cases for "promtool test rules": the alerts that take minutes. Each names what fires, and what does not.
rule_files: [../../../config/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a daemon that stays away, but not a restart or another job
    interval: 1m
    input_series:
      - series: up{job="fangate",instance="a"}
        values: 1 0x9
      - series: up{job="fangate",instance="b"}
        values: 1 1 0 1x7
      - series: up{job="node",instance="c"}
        values: 0x10
    alert_rule_test:
      - { alertname: FangateDown, eval_time: 2m, exp_alerts: [] }
      - alertname: FangateDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: fangate, instance: a }
            exp_annotations:
              summary: fangate is not answering on a, so files may open unscanned.

  - name: a new detection, for ten minutes, but not an old one
    interval: 1m
    input_series:
      - series: fangate_detections_total{job="fangate",instance="a"}
        values: 3x15 4x15
      - series: fangate_uptime_seconds{job="fangate",instance="a"}
        values: 9000+60x30
    alert_rule_test:
      - { alertname: FangateFoundMalware, eval_time: 15m, exp_alerts: [] }
      - alertname: FangateFoundMalware
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, job: fangate, instance: a }
            exp_annotations:
              summary: Malware on a. See "journalctl FANGATE_EVENT=detection".
      - { alertname: FangateFoundMalware, eval_time: 28m, exp_alerts: [] }

  - name: a detection between a restart and the first scrape, but not a restart alone
    interval: 1m
    input_series:
      - series: fangate_detections_total{job="fangate",instance="a"}
        values: 1x15 stale 1x15
      - series: fangate_uptime_seconds{job="fangate",instance="a"}
        values: 9000+60x15 stale 30+60x15
      - series: fangate_detections_total{job="fangate",instance="b"}
        values: 1x15 stale 0x15
      - series: fangate_uptime_seconds{job="fangate",instance="b"}
        values: 9000+60x15 stale 30+60x15
    alert_rule_test:
      - { alertname: FangateFoundMalware, eval_time: 15m, exp_alerts: [] }
      - alertname: FangateFoundMalware
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: critical, job: fangate, instance: a }
            exp_annotations:
              summary: Malware on a. See "journalctl FANGATE_EVENT=detection".
      - { alertname: FangateFoundMalware, eval_time: 28m, exp_alerts: [] }

  - name: every scanner down, but not one of two
    interval: 1m
    input_series:
      - series: fangate_scanner_up{job="fangate",instance="a",address="x"}
        values: 0x10
      - series: fangate_scanner_up{job="fangate",instance="a",address="y"}
        values: 1 0x9
      - series: fangate_scanner_up{job="fangate",instance="b",address="x"}
        values: 0x10
      - series: fangate_scanner_up{job="fangate",instance="b",address="y"}
        values: 1x10
    alert_rule_test:
      - { alertname: FangateNoScanner, eval_time: 5m, exp_alerts: [] }
      - alertname: FangateNoScanner
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: No scanner answers a, so new files get the fallback.

  - name: a watch that stays uncovered, but not one that is mounted late
    interval: 1m
    input_series:
      - series: fangate_watch_covered{job="fangate",instance="a",path="/srv",mode="enforce"}
        values: 0x10
      - series: fangate_watch_covered{job="fangate",instance="a",path="/home",mode="enforce"}
        values: 0x3 1x6
    alert_rule_test:
      - { alertname: FangateWatchNotCovered, eval_time: 4m, exp_alerts: [] }
      - alertname: FangateWatchNotCovered
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a, path: /srv, mode: enforce }
            exp_annotations:
              summary: '/srv on a is not fully covered. See "fangate status".'

  - name: fallbacks that go on, but not a burst, nor verdicts
    interval: 1m
    input_series:
      - series: fangate_decisions_total{job="fangate",instance="a",reason="timeout",decision="allow"}
        values: 0+1x20
      - series: fangate_decisions_total{job="fangate",instance="a",reason="error",decision="deny"}
        values: 0+1x20
      - series: fangate_decisions_total{job="fangate",instance="a",reason="overload",decision="allow"}
        values: 0+1x20
      - series: fangate_decisions_total{job="fangate",instance="b",reason="timeout",decision="allow"}
        values: 0 50x19
      - series: fangate_decisions_total{job="fangate",instance="b",reason="clean",decision="allow"}
        values: 0+100x20
    alert_rule_test:
      - { alertname: FangateFallingBack, eval_time: 10m, exp_alerts: [] }
      - alertname: FangateFallingBack
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: timeout }
            exp_annotations:
              summary: a keeps answering without a verdict (timeout).
          - exp_labels: { severity: warning, instance: a, reason: error }
            exp_annotations:
              summary: a keeps answering without a verdict (error).
          - exp_labels: { severity: warning, instance: a, reason: overload }
            exp_annotations:
              summary: a keeps answering without a verdict (overload).

  - name: a file that cannot be scanned, opened or in the background, but not one that has gone
    interval: 1m
    input_series:
      - series: fangate_decisions_total{job="fangate",instance="a",reason="oversize",decision="allow"}
        values: 2x5 3x15
      - series: fangate_decisions_total{job="fangate",instance="a",reason="encrypted",decision="deny"}
        values: 0x5 1x15
      - series: fangate_background_unscanned_total{job="fangate",instance="b",reason="oversize"}
        values: 0x5 1x15
      - series: fangate_background_unscanned_total{job="fangate",instance="b",reason="encrypted"}
        values: 0x5 1x15
      - series: fangate_background_unscanned_total{job="fangate",instance="c",reason="gone"}
        values: 0+1x20
    alert_rule_test:
      - { alertname: FangateUnscannableFiles, eval_time: 5m, exp_alerts: [] }
      - alertname: FangateUnscannableFiles
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: oversize }
            exp_annotations:
              summary: a met a file that cannot be scanned (oversize). See "journalctl FANGATE_EVENT=fallback".
          - exp_labels: { severity: warning, instance: a, reason: encrypted }
            exp_annotations:
              summary: a met a file that cannot be scanned (encrypted). See "journalctl FANGATE_EVENT=fallback".
          - exp_labels: { severity: warning, instance: b, reason: oversize }
            exp_annotations:
              summary: b met a file that cannot be scanned (oversize). See "journalctl FANGATE_EVENT=fallback".
          - exp_labels: { severity: warning, instance: b, reason: encrypted }
            exp_annotations:
              summary: b met a file that cannot be scanned (encrypted). See "journalctl FANGATE_EVENT=fallback".
      - { alertname: FangateUnscannableFiles, eval_time: 18m, exp_alerts: [] }

  - name: such a file before the first scrape
    interval: 1m
    input_series:
      - series: fangate_decisions_total{job="fangate",instance="a",reason="oversize",decision="allow"}
        values: 1x15
      - series: fangate_background_unscanned_total{job="fangate",instance="a",reason="encrypted"}
        values: 1x15
      - series: fangate_background_unscanned_total{job="fangate",instance="a",reason="oversize"}
        values: 0x15
      - series: fangate_uptime_seconds{job="fangate",instance="a"}
        values: 30+60x15
    alert_rule_test:
      - alertname: FangateUnscannableFiles
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: oversize }
            exp_annotations:
              summary: a met a file that cannot be scanned (oversize). See "journalctl FANGATE_EVENT=fallback".
          - exp_labels: { severity: warning, instance: a, reason: encrypted }
            exp_annotations:
              summary: a met a file that cannot be scanned (encrypted). See "journalctl FANGATE_EVENT=fallback".
      - { alertname: FangateUnscannableFiles, eval_time: 11m, exp_alerts: [] }

  - name: a backlog that waits for over an hour, but not one that moves
    interval: 1m
    input_series:
      - series: fangate_background_oldest_seconds{job="fangate",instance="a"}
        values: 3601+60x15
      - series: fangate_background_oldest_seconds{job="fangate",instance="b"}
        values: 3000x15
    alert_rule_test:
      - { alertname: FangateBacklogIsOld, eval_time: 9m, exp_alerts: [] }
      - alertname: FangateBacklogIsOld
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: Written or monitored files on a have waited an hour for their scan.

  - name: two opens in a hundred over a second, but not one in a thousand, many of 0.3 s or an idle host
    interval: 1m
    input_series:
      - series: fangate_decision_seconds_bucket{job="fangate",instance="a",le="0.25"}
        values: 0+980x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="a",le="1"}
        values: 0+980x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="a",le="2.5"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="a",le="+Inf"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="b",le="0.25"}
        values: 0+999x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="b",le="1"}
        values: 0+999x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="b",le="2.5"}
        values: 0+999x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="b",le="+Inf"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="c",le="0.25"}
        values: 0+900x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="c",le="1"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="c",le="2.5"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="c",le="+Inf"}
        values: 0+1000x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="d",le="0.25"}
        values: 0+0x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="d",le="1"}
        values: 0+0x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="d",le="2.5"}
        values: 0+0x30
      - series: fangate_decision_seconds_bucket{job="fangate",instance="d",le="+Inf"}
        values: 0+0x30
    alert_rule_test:
      - { alertname: FangateSlow, eval_time: 15m, exp_alerts: [] }
      - alertname: FangateSlow
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: One open in a hundred waits over a second on a. See "fangate top".

  - name: a long queue that lasts, but not a peak or a short one
    interval: 1m
    input_series:
      - series: fangate_kernel_queue_length{job="fangate",instance="a"}
        values: 501x5
      - series: fangate_kernel_queue_length{job="fangate",instance="b"}
        values: 0 3000 3000 0x2
      - series: fangate_kernel_queue_length{job="fangate",instance="c"}
        values: 500x5
    alert_rule_test:
      - { alertname: FangateQueueBackingUp, eval_time: 1m, exp_alerts: [] }
      - alertname: FangateQueueBackingUp
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: Openers on a wait for fangate to get a processor.

  - name: each kind of loss, but not an old one
    interval: 1m
    input_series:
      - series: fangate_dropped_log_lines_total{job="fangate",instance="a"}
        values: 4x5 5x15
      - series: fangate_dropped_reports_total{job="fangate",instance="b"}
        values: 0x5 1x15
      - series: fangate_lost_events_total{job="fangate",instance="c"}
        values: 0x5 1x15
    alert_rule_test:
      - { alertname: FangateLosingReports, eval_time: 5m, exp_alerts: [] }
      - alertname: FangateLosingReports
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: The log on a is missing events.
          - exp_labels: { severity: warning, job: fangate, instance: b }
            exp_annotations:
              summary: The log on b is missing events.
          - exp_labels: { severity: warning, job: fangate, instance: c }
            exp_annotations:
              summary: The log on c is missing events.
      - { alertname: FangateLosingReports, eval_time: 18m, exp_alerts: [] }

  - name: a loss before the first scrape, but not a start alone
    interval: 1m
    input_series:
      - series: fangate_dropped_log_lines_total{job="fangate",instance="a"}
        values: 0x15
      - series: fangate_dropped_reports_total{job="fangate",instance="a"}
        values: 1x15
      - series: fangate_lost_events_total{job="fangate",instance="a"}
        values: 0x15
      - series: fangate_uptime_seconds{job="fangate",instance="a"}
        values: 30+60x15
      - series: fangate_dropped_log_lines_total{job="fangate",instance="b"}
        values: 0x15
      - series: fangate_dropped_reports_total{job="fangate",instance="b"}
        values: 0x15
      - series: fangate_lost_events_total{job="fangate",instance="b"}
        values: 0x15
      - series: fangate_uptime_seconds{job="fangate",instance="b"}
        values: 30+60x15
    alert_rule_test:
      - alertname: FangateLosingReports
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: The log on a is missing events.
      - { alertname: FangateLosingReports, eval_time: 11m, exp_alerts: [] }

  - name: a pause, from its start to its end
    interval: 1m
    input_series:
      - series: fangate_paused{job="fangate",instance="a"}
        values: 0 1 0
    alert_rule_test:
      - { alertname: FangatePaused, eval_time: 0m, exp_alerts: [] }
      - alertname: FangatePaused
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: fangate is paused on a, and denies nothing. "fangate history" says who asked.
      - { alertname: FangatePaused, eval_time: 2m, exp_alerts: [] }

  - name: a problem that lasts, but not one that passes, nor a pause
    interval: 1m
    input_series:
      - series: fangate_degraded{job="fangate",instance="a"}
        values: 1x20
      - series: fangate_paused{job="fangate",instance="a"}
        values: 0x20
      - series: fangate_degraded{job="fangate",instance="b"}
        values: 1x11 0x8
      - series: fangate_paused{job="fangate",instance="b"}
        values: 0x20
      - series: fangate_degraded{job="fangate",instance="c"}
        values: 1x20
      - series: fangate_paused{job="fangate",instance="c"}
        values: 1x20
    alert_rule_test:
      - { alertname: FangateDegraded, eval_time: 14m, exp_alerts: [] }
      - alertname: FangateDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: fangate is not doing its whole job on a. See "fangate status".

  - name: a host that keeps a policy of its own
    interval: 1m
    input_series:
      - series: fangate_policy_info{job="fangate",instance="a",sha256="01"}
        values: 1x65
      - series: fangate_policy_info{job="fangate",instance="b",sha256="01"}
        values: 1x65
      - series: fangate_policy_info{job="fangate",instance="c",sha256="02"}
        values: 1x65
    alert_rule_test:
      - { alertname: FangatePolicyDrift, eval_time: 59m, exp_alerts: [] }
      - alertname: FangatePolicyDrift
        eval_time: 1h
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate }
            exp_annotations:
              summary: The hosts of fangate have 2 different policies. See fangate_policy_info.

  - name: neither a rollout nor another job's policy is drift
    interval: 1m
    input_series:
      - series: fangate_policy_info{job="fangate",instance="a",sha256="01"}
        values: 1 stale
      - series: fangate_policy_info{job="fangate",instance="a",sha256="02"}
        values: _ 1x70
      - series: fangate_policy_info{job="fangate",instance="b",sha256="01"}
        values: 1x45 stale
      - series: fangate_policy_info{job="fangate",instance="b",sha256="02"}
        values: _x46 1x25
      - series: fangate_policy_info{job="uploads",instance="c",sha256="03"}
        values: 1x70
    alert_rule_test:
      - { alertname: FangatePolicyDrift, eval_time: 40m, exp_alerts: [] }
      - { alertname: FangatePolicyDrift, eval_time: 65m, exp_alerts: [] }
