// Checks what carries protection across a restart: the state directory, and the guard.
import { once } from 'node:events';
import { connect } from 'node:net';
import { guardSocketOf } from '../guard/protocol.js';
import { codeOf } from '../model/printable.js';
import { isGuarded } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { ask } from './ask.js';
import { type Finding, ok, warning } from './finding.js';

/** Prints what is wrong with the directory, or with the nearest one that it could be made in. */
const WHY_UNWRITABLE = `
  at=$1
  until [ -e "$at" ] || [ -L "$at" ]; do at=$(dirname -- "$at"); done
  if [ ! -d "$at" ]; then echo "a part of its path is not a directory"
  elif [ ! -w "$at" ]; then echo "it is read-only, or closed to this user"
  else case $(stat -f -c %b:%f -- "$at") in [1-9]*:0) echo "its filesystem is full"; esac
  fi`;

async function stateFinding({ state: { directory } }: Policy): Promise<Finding> {
  const answer = await ask('sh', '-c', WHY_UNWRITABLE, 'sh', directory);
  const why = answer ? answer.output.trim() : 'its filesystem does not answer';
  if (!why) return ok('state', `${directory} can be written.`);
  return warning(
    'state',
    `${directory} cannot be written: ${why}. Scans that are pending at a restart are then lost.`,
    'Make it writable for the daemon, or set state.directory.',
  );
}

/** The errno's name, or undefined if a process listens there. */
async function refusalAt(path: string): Promise<string | undefined> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return undefined;
  } catch (error) {
    // A full backlog, and a socket of another type, both have a listener.
    return ['EAGAIN', 'EPROTOTYPE'].includes(codeOf(error) ?? '') ? undefined : codeOf(error);
  } finally {
    socket.destroy();
  }
}

async function guardFindings(policy: Policy): Promise<Finding[]> {
  const guarded = policy.watch.filter(isGuarded).map(({ path }) => path);
  if (guarded.length === 0) return [];
  const socket = guardSocketOf(policy);
  const refusal = await refusalAt(socket);
  if (!refusal) return [ok('guard', `The guard listens on ${socket}.`)];
  if (refusal === 'EACCES') {
    return [warning('guard', `This user may not reach ${socket}.`, 'Run this with sudo.')];
  }
  return [
    warning(
      'guard',
      `No guard listens on ${socket}, so in spite of fallback.stopped, files in ${guarded.join(', ')} open unscanned while the daemon is away.`,
      'Start it: "systemctl start fangate-guard", or run "fangate guard".',
    ),
  ];
}

export async function restartFindings(policy: Policy): Promise<Finding[]> {
  return [await stateFinding(policy), ...(await guardFindings(policy))];
}
