# yaml-language-server: $schema=../policy.schema.json
#
# A host that runs containers. Keep the watches of your runtime and remove the others: fangate is
# degraded while a watched path is missing.
version: 1
mode: enforce
# Not quarantine: a file taken out of an image's layer is gone from every container that shares it.
on_detect: deny
# After a signature update, containers start on their earlier verdicts while those are renewed.
recheck: background

watch:
  # Containers' root filesystems, each covered as it is mounted. exec alone keeps starts quick, but
  # misses libraries, and scripts that are handed to an interpreter: add open for those.
  - path: /var/lib/docker
    events: [exec]
  - path: /run/containerd
    events: [exec]

  # Volumes, where data from outside arrives. The longest matching path wins.
  - path: /var/lib/docker/volumes
    events: [open, exec]
  - path: /var/lib/kubelet/pods
    events: [open, exec]

# Workloads must start whether or not clamd is up.
fallback:
  timeout: allow
  error: allow
  overload: allow
  oversize: allow

metrics:
  listen: 127.0.0.1:9781
