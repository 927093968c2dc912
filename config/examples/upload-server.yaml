# yaml-language-server: $schema=../policy.schema.json
#
# An upload server that fails closed: nothing in the upload directory opens without a clean verdict.
# Only that directory is at stake, so a broken clamd cannot lock anyone out of the machine.
#
# It takes archives of 200 MiB that unpack to 600 MiB. For that clamd.conf needs these lines, in
# place of any of the same names. `fangate doctor` prints those that are missing.
#
#   AlertExceedsMax yes
#   AlertEncrypted yes
#   MaxScanSize 800M
#   MaxFileSize 801M
#   StreamMaxLength 200M
#   MaxScriptNormalize 800M
#   MaxHTMLNormalize 800M
#   MaxHTMLNoTags 800M
#   MaxEmbeddedPE 800M
#   PCREMaxFileSize 800M
#   MaxZipTypeRcg 800M
#   PCREMatchLimit 100000
#
# clamd unpacks into its TemporaryDirectory, so leave 800 MiB there for each scan at a time.
version: 1
mode: enforce
on_detect: quarantine
# A file that is too large or encrypted stays where it is, shut, and the command below is told.
# To release one, add its sum to allow.sha256. The sum of a shut file must come from its sender.
on_unscannable: notify
# The default: a verdict under earlier signatures lets nobody in.
recheck: wait

watch:
  - path: /srv/uploads
    # write also finds the uploads that nobody opens.
    events: [open, exec, write]
    fallback:
      timeout: deny
      error: deny
      overload: deny
      oversize: deny
      encrypted: deny
      # The guard, which fangate.service starts, keeps the watch shut while the daemon is away.
      stopped: deny

scanner:
  # A slow download is better than a refused one. This is clamd's own MaxScanTime.
  timeout: 120s
  # Larger files cannot be opened, so make this the upload limit of your application too.
  max_file_size: 200MiB

# Each detection and each unscannable file arrives on the command's stdin, as JSON.
notify:
  command: [/usr/bin/logger, --tag, upload-virus, --priority, auth.warning]
