# yaml-language-server: $schema=../policy.schema.json
#
# An upload server that fails closed: nothing in the upload directory opens without a clean verdict.
# Only that directory is at stake, so a broken clamd cannot lock anyone out of the machine.
version: 1
mode: enforce
on_detect: quarantine

watch:
  - path: /srv/uploads
    # write also finds the uploads that nobody opens.
    events: [open, exec, write]
    fallback:
      timeout: deny
      error: deny
      overload: deny
      oversize: deny

scanner:
  # A slow download is better than a refused one.
  timeout: 30s
  # Larger files cannot be opened, so make this the upload limit of your application too. To raise
  # it, first raise MaxFileSize, MaxScanSize and StreamMaxLength in clamd.conf. Also set
  # AlertExceedsMax yes there, or clamd calls an archive clean when it gave up halfway.
  max_file_size: 25MiB

# Each detection arrives on the command's stdin, as JSON.
notify:
  command: [/usr/bin/logger, --tag, upload-virus, --priority, auth.warning]
