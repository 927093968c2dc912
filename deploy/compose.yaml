# fangate beside clamd, guarding the host's /srv:
#   docker compose --file deploy/compose.yaml up --build --detach
name: fangate

services:
  clamd:
    image: clamav/clamav:stable
    restart: unless-stopped
    volumes:
      - signatures:/var/lib/clamav

  fangate:
    build: ..
    restart: unless-stopped
    depends_on: [clamd]
    # The kernel names only the openers that are in the daemon's PID namespace.
    pid: host
    cap_drop: [ALL]
    cap_add:
      - SYS_ADMIN
      - DAC_READ_SEARCH
      - LEASE
      - SYS_PTRACE
      - SYS_NICE
      # For quarantine and restore.
      - DAC_OVERRIDE
      - CHOWN
      - FOWNER
      - FSETID
      - SETFCAP
    security_opt:
      # The default profiles hide the host's processes and files.
      - apparmor=unconfined
      - label=disable
      - no-new-privileges
    # Every gated open waits for the daemon. This is a cgroup v2 weight of 1000 or a little more,
    # where other containers have 100.
    cpu_shares: 26214
    oom_score_adj: -900
    read_only: true
    tmpfs: [/run/fangate]
    volumes:
      - ./policy.yaml:/etc/fangate/policy.yaml:ro
      - state:/var/lib/fangate
      # The same path on both sides, so that logs name the host's files. With rslave, filesystems
      # that the host mounts later are covered too.
      - type: bind
        source: /srv
        target: /srv
        bind: { propagation: rslave }

volumes:
  signatures:
  state:
