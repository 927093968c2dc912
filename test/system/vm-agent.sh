#!/bin/bash
# Runs in the test VM. Reads NUL-terminated scripts from the second serial port, and answers each
# with "STATUS OUTPUT" and a NUL. It opens no file once started, so no policy can lock it out.
exec 3<>/dev/ttyS1
stty raw -echo clocal <&3
export LANG=C.UTF-8 NO_COLOR=1 SYSTEMD_PAGER='' HOME=/root
printf 'ready\0' >&3
while IFS= read -r -d '' script <&3; do
  output=$(
    exec 2>&1 3>&-
    set -e
    eval "$script"
  )
  printf '%s %s\0' "$?" "$output" >&3
done
