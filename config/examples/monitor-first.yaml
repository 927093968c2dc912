# yaml-language-server: $schema=../policy.schema.json
#
# A rollout in steps. After each edit: fangate check && fangate reload
#   1. Monitor everything for some days. Nothing is delayed, denied or quarantined.
#   2. Read `journalctl FANGATE_EVENT=detection`, and put false positives under allow.
#   3. Read `fangate top`, and put costly files that you trust under exclude.
#   4. Set mode: enforce on one watch at a time, and at last at the top.
version: 1
mode: monitor
# Once a watch is enforced, a signature update does not make its clean files wait again.
recheck: background

watch:
  - path: /
  # The first to be enforced, when you are ready.
  - path: /srv
    mode: monitor

exclude:
  # Large files that change all the time, and that only their own service writes.
  paths:
    - /var/log/journal
    - /var/lib/mysql
    - /var/lib/postgresql

allow:
  sha256: []
  signatures: []

# The counters show opens that are oversize. Nobody waits in monitor mode, so they cannot show which
# scans would time out.
metrics:
  listen: 127.0.0.1:9781
