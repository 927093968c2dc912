# Cases for "promtool test rules": the alerts that take days. Each names what fires, and what does not.
rule_files: [../../../config/alerts.yaml]
evaluation_interval: 30m

tests:
  - name: signatures of over three days, but not fresh ones or those of unknown age
    interval: 30m
    input_series:
      - series: fangate_signatures_timestamp_seconds{job="fangate",instance="a"}
        values: 1x150
      - series: fangate_signatures_timestamp_seconds{job="fangate",instance="b"}
        values: 1+1800x150
      - series: fangate_signatures_timestamp_seconds{job="fangate",instance="c"}
        values: 0x150
    alert_rule_test:
      - { alertname: FangateSignaturesOld, eval_time: 3d1h, exp_alerts: [] }
      - alertname: FangateSignaturesOld
        eval_time: 3d2h
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: A scanner of a has signatures that are over three days old. Check freshclam.

  - name: a host that has stopped sweeping, until it sweeps again, but not one that sweeps weekly
    interval: 30m
    input_series:
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="a"}
        values: 1x479 864000x10
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="b"}
        values: 1x335 604800x154
    alert_rule_test:
      - { alertname: FangateSweepOverdue, eval_time: 9d, exp_alerts: [] }
      - alertname: FangateSweepOverdue
        eval_time: 9d1h
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: a has not finished a sweep in nine days. See "systemctl status fangate-sweep.timer".
      - { alertname: FangateSweepOverdue, eval_time: 10d, exp_alerts: [] }

  - name: a host that has never swept, through restarts, but not before its ninth day
    interval: 30m
    input_series:
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="a"}
        values: 0x5 stale _ _ 0x200 stale 0x228 stale 0x10
    alert_rule_test:
      - { alertname: FangateSweepOverdue, eval_time: 1h, exp_alerts: [] }
      - { alertname: FangateSweepOverdue, eval_time: 8d23h, exp_alerts: [] }
      - alertname: FangateSweepOverdue
        eval_time: 9d
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: a has not finished a sweep in nine days. See "systemctl status fangate-sweep.timer".
      - alertname: FangateSweepOverdue
        eval_time: 9d3h30m
        exp_alerts:
          - exp_labels: { severity: warning, job: fangate, instance: a }
            exp_annotations:
              summary: a has not finished a sweep in nine days. See "systemctl status fangate-sweep.timer".

  - name: neither a new host, one that is installed afresh, nor one that has had its first sweep
    interval: 30m
    input_series:
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="new"}
        values: _x400 0x80
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="afresh"}
        values: 1x399 0x80
      - series: fangate_last_sweep_timestamp_seconds{job="fangate",instance="swept"}
        values: 0x335 604800x144
    alert_rule_test:
      - { alertname: FangateSweepOverdue, eval_time: 10d, exp_alerts: [] }
