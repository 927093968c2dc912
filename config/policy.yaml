# fangate's policy. After an edit: fangate check && systemctl reload fangate
# Every key is described in the manual's policy.md (from the .deb: /usr/share/doc/fangate/docs).
# Commented values are the defaults. Files named policy.d/*.yaml are read after this one, and add to
# it. `fangate check --print` shows the result.
version: 1

# monitor scans and logs, but never delays, denies or quarantines. Change it to enforce once
# `journalctl -u fangate -p warning` shows nothing that surprises you.
mode: monitor
# on_detect: deny # or quarantine, which also denies
# on_unscannable: log # for oversize and encrypted files: or notify, or quarantine

# In enforce mode, an opener goes ahead on an earlier clean verdict while the file is scanned again,
# as after a signature update. With wait, the default, it waits for the new verdict.
recheck: background

# The places where users can leave files. Add your own, such as an upload directory.
# A path may hold * and ?. A watch may be optional, and have its own mode, timeout, max_file_size,
# exclude and more.
watch:
  - path: /home
  - path: /srv
  - path: /tmp
  - path: /var/tmp

# exclude:
#   paths: [] # such as '/srv/db' or '**/*.iso'
#   executables: []
#   users: []

# False positives: still logged, but not denied. A sum also releases an oversize or encrypted file.
# allow:
#   sha256: []
#   signatures: []

# Files that are denied whatever clamd says, even if they are also under allow.
# block:
#   sha256: []
#   lists: [] # files with a sum on each line, such as sha256sum prints

# clamd's address and limits come from its own configuration file.
# scanner:
#   timeout: 5s
#   max_file_size: 25MiB

# The answer in enforce mode when there is no verdict: allow or deny.
# fallback:
#   timeout: allow
#   error: allow
#   overload: allow
#   oversize: allow
#   encrypted: null # needs AlertEncrypted in clamd.conf; null counts it as a detection
#   stopped: allow # while the daemon is away; deny needs fangate-guard.service

# Verdicts by content: on disk, and shared with other hosts through Valkey or Redis.
# cache:
#   stored: 1000000
#   shared:
#     url: null # redis://, rediss:// or unix://
#     key_file: null # holds the fleet's secret key

# What outlasts a restart, such as verdicts and the scans that were still to be done.
# state:
#   directory: /var/lib/fangate

# What `fangate history` keeps.
# history:
#   max_age: 400d
#   max_entries: 1000000

# Beyond either limit, the oldest quarantined files are deleted.
# quarantine:
#   max_age: null # such as 90d
#   max_size: null # such as 10GiB
