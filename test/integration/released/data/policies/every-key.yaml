# Every key of the released schema.
version: 1
mode: monitor
on_detect: quarantine
watch:
  - path: /srv/own
    events: [open, exec, read, write]
    mode: enforce
    on_detect: deny
    fallback: { timeout: allow, error: allow, overload: allow, oversize: allow }
  - path: /srv/inherited
exclude:
  paths: [/srv/own/db, '**/*.iso']
  executables: [/usr/bin/rsync]
  users: [root, 61001]
  filesystems: [nfs4]
allow:
  sha256: [00112233445566778899aabbccddeeff00112233445566778899AABBCCDDEEFF]
  signatures: [Some.False.Positive]
scanner:
  clamd_conf: null
  address: [/run/other/clamd.sock, 'tcp://127.0.0.1:3310']
  workers: 3
  timeout: 1m 30s
  max_file_size: 1048576
fallback: { timeout: deny, error: deny, overload: deny, oversize: deny }
cache: { entries: 1000, max_age: 10m, kernel: false }
quarantine: { directory: /srv/held }
notify: { command: [/bin/sleep, 1] }
control: { socket: /run/other/control.sock }
metrics: { listen: '127.0.0.1:9000' }
log: { level: debug }
