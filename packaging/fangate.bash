# Bash completion for fangate. Commands and options are read from its own help.
# shellcheck shell=bash

_fangate() {
  local word=$2 previous=$3 command=${COMP_WORDS[1]} words=

  if [ "$COMP_CWORD" = 1 ]; then
    words="--help --version $("$1" --help | sed -En '/^Commands:/,$ s/^  ([a-z-]+).*/\1/p')"
  elif [[ $word == -* ]]; then
    words=$("$1" help "$command" 2>/dev/null | sed -En 's/^  (-., )?(--[a-z-]+).*/\2/p')
  elif [ "$previous" = --format ]; then
    words='text json ecs'
  elif [ "$previous" = quarantine ]; then
    words='list show restore delete'
  elif [ "$command" = quarantine ] && [[ $previous =~ ^(show|restore|delete)$ ]]; then
    words=$("$1" quarantine list --json 2>/dev/null | grep -Eo '"id": ?"[[:alnum:]-]+"' | cut -d '"' -f 4)
  fi
  # With no match, bash completes a file name.
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -o default -F _fangate fangate
