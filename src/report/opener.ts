// Puts names to the process behind an event: its user, its login user, and its unit or container.
import { readFileSync } from 'node:fs';
import type { Opener } from '../model/decision.js';
import { passwdEntries } from '../policy/users.js';
import { escapeControls } from '../model/printable.js';

const NAMES_MAX_AGE_MS = 5000;

let names = new Map<number, string>();
let namesReadAtMs = -Infinity;

/** From /etc/passwd alone, never NSS: a directory server may be down, or waiting for the gate. */
function userName(uid: number): string | undefined {
  if (uid < 0) return undefined;
  if (performance.now() - namesReadAtMs > NAMES_MAX_AGE_MS) {
    namesReadAtMs = performance.now();
    try {
      const entries = passwdEntries(readFileSync('/etc/passwd', 'utf8'));
      // Reversed, so that the first name of a shared uid wins.
      names = new Map(entries.reverse().map(([name, id]) => [id, name]));
    } catch {
      // The numbers still identify the user.
    }
  }
  return names.get(uid);
}

const CONTAINER_CGROUPS = [
  /[/-]([0-9a-f]{64})(?:\.scope)?(?:\/|$)/, // Docker, Podman, containerd, CRI-O
  /^\/lxc(?:\.payload[./]|\/)([^/]+)/,
  /^\/machine\.slice\/(?:machine-|systemd-nspawn@)([^/]+)\.(?:scope|service)/,
];

export interface OpenerFields {
  pid: number;
  uid: number;
  exe: string;
  user?: string;
  login_uid?: number;
  login_user?: string;
  unit?: string;
  container?: string;
}

export function openerFields({ pid, uid, exe, login_uid, cgroup }: Opener): OpenerFields {
  const group = escapeControls(cgroup);
  const optional = {
    user: userName(uid),
    login_uid: login_uid < 0 ? undefined : login_uid,
    login_user: userName(login_uid),
    // The outermost unit, since a user can name the cgroups below a delegated one at will.
    unit: /^(?:\/[^/]+\.slice)*\/([^/]+\.(?:service|scope))(?:\/|$)/.exec(group)?.[1],
    container: CONTAINER_CGROUPS.map((pattern) => pattern.exec(group)?.[1]).find(Boolean),
  };
  const known = Object.entries(optional).filter(([, value]) => value !== undefined);
  return { pid, uid, exe: escapeControls(exe), ...Object.fromEntries(known) };
}
