#!/bin/bash
# Runs in the test VM. Opens each file again and again, with builtins alone, and prints what came of
# every try.
export LC_ALL=C
for file; do
  while :; do
    if { : <"$file"; } 2>/dev/null; then echo "${file##*/} opened"; else echo "${file##*/} denied"; fi
    read -r -t 0.1 -u 3
  done 3<> <(:) &
done
wait
