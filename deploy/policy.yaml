# The policy that compose.yaml mounts. Paths are the container's.
version: 1
recheck: background
watch:
  - path: /srv
    events: [open, exec, write]
scanner:
  address: tcp://clamd:3310
