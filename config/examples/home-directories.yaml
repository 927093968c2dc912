# yaml-language-server: $schema=../policy.schema.json
#
# A machine that people log in to. Infected files are denied but stay where they are, and nobody's
# work stops because clamd has.
version: 1
mode: enforce
on_detect: deny
# After a signature update, a file that was clean opens at once and is scanned again meanwhile.
recheck: background

watch:
  - path: /home
  # Where a dropped program usually runs from.
  - path: /tmp
  - path: /var/tmp
  - path: /dev/shm

# Users can put any file under an excluded name, so exclude only what `fangate top` shows to be costly.
# exclude:
#   paths: ['/home/*/.cache/ccache']
#   executables: [/usr/bin/restic]

scanner:
  # Someone is waiting at a prompt.
  timeout: 2s

# Each of these is logged and counted.
fallback:
  timeout: allow
  error: allow
  overload: allow
  oversize: allow
