// Turns user names into uids, without ever waiting long on a directory service.
import { readFile } from 'node:fs/promises';
import { runProgram } from '../sys/program.js';

const LOOKUP_LIMIT_MS = 3000;

/** `unanswered` is a look-up that ran out of time, which says nothing about the user. */
export type Lookup = number | 'unknown' | 'unanswered';

export function passwdEntries(passwd: string): [name: string, uid: number][] {
  return [...passwd.matchAll(/^([^:\n]+):[^:\n]*:(\d+):/gm)].map(([, name = '', uid]) => [
    name,
    Number(uid),
  ]);
}

async function getent(name: string, limitMs: number): Promise<Lookup> {
  const command = ['getent', 'passwd', '--', name];
  const { output, overstayed } = await runProgram(command, { limitMs, keep: 'stdout' });
  return passwdEntries(output.toString())[0]?.[1] ?? (overstayed ? 'unanswered' : 'unknown');
}

/** Asks /etc/passwd, then getent (LDAP, SSSD and the like). The time limit is for all the names. */
export async function lookUpUsers(
  names: string[],
  limitMs = LOOKUP_LIMIT_MS,
): Promise<Map<string, Lookup>> {
  const found = new Map<string, Lookup>();
  if (names.length === 0) return found;
  // Reversed, since the first of two entries with one name is the one that counts.
  const local = new Map(
    passwdEntries(await readFile('/etc/passwd', 'utf8').catch(() => '')).reverse(),
  );
  const deadline = performance.now() + limitMs;
  for (const name of new Set(names)) {
    const leftMs = Math.ceil(deadline - performance.now());
    found.set(name, local.get(name) ?? (leftMs > 0 ? await getent(name, leftMs) : 'unanswered'));
  }
  return found;
}
