// Says what a detection or a fallback was: as the public fields, and as one sentence.
import type { Access, Decision, Opener, Reason } from '../model/decision.js';
import { escapeControls, printable } from '../model/printable.js';
import { openerFields } from './opener.js';

/** What a detection came to. `decision` says `allow` wherever nobody was there to be denied. */
function outcomeOf({ reason, decision, swept, access, monitored }: Decision): string {
  if (reason === 'allowlisted') return 'allowlisted';
  if (decision === 'deny') return 'denied';
  if (swept) return 'found_by_sweep';
  if (access === 'write') return 'upload_caught';
  return monitored ? 'monitored' : 'opened_before_verdict';
}

/** The fields of a detection or a fallback, as the log and the notify command get them. */
export function detectionFields(d: Decision): Record<string, unknown> {
  return {
    event: d.event,
    path: printable(d.path),
    file_id: d.file_id,
    ...(d.signature !== undefined && { signature: escapeControls(d.signature) }),
    ...(d.event === 'detection' && {
      sha256: d.sha256 ?? null,
      signatures_version: d.signaturesVersion ?? null,
      outcome: outcomeOf(d),
    }),
    ...(d.event === 'fallback' && d.sha256 && { sha256: d.sha256 }),
    decision: d.decision,
    reason: d.reason,
    access: d.swept ? 'sweep' : d.access,
    ...openerFields(d.opener),
    ...(d.detail && { detail: escapeControls(d.detail) }),
  };
}

const VERBS: Record<Access, string> = { open: 'open', exec: 'run', read: 'read', write: 'write' };

const NO_VERDICT: Partial<Record<Reason, string>> = {
  timeout: 'the scan took too long',
  error: 'the scan failed',
  overload: 'too many scans were waiting',
  oversize: "it is beyond the scanner's limits",
  allowlisted: "it is beyond the scanner's limits, and the policy lists its hash",
  encrypted: 'it is encrypted',
  stopped: 'the daemon was away',
};

/** Backslashes are doubled already, so a name cannot close its own quotes. */
export function quoted(printableText: string): string {
  return `"${printableText.replaceAll('"', '\\"')}"`;
}

export function who(opener: Opener): string {
  const { pid, uid, exe, user, login_uid, login_user, unit, container } = openerFields(opener);
  const facts = [
    pid > 0 && `pid ${pid}`,
    uid >= 0 && `user ${user ?? uid}`,
    login_uid !== undefined && login_uid !== uid && `logged in as ${login_user ?? login_uid}`,
    container ? `container ${container.replace(/^([0-9a-f]{12})[0-9a-f]{52}$/, '$1')}` : unit,
  ].filter(Boolean);
  return (exe ? quoted(exe) : 'a process') + (facts.length > 0 ? ` (${facts.join(', ')})` : '');
}

export function sentence(d: Decision): string {
  const file = quoted(printable(d.path));
  const noVerdict = (NO_VERDICT[d.reason] ?? d.reason) + (d.detail ? ` (${d.detail})` : '');
  const found = `Found ${d.signature ?? 'malware'} in ${file}`;
  const excuse = d.reason === 'allowlisted' ? 'the policy lists it as a false positive' : null;
  if (d.access === 'write') {
    // A file that a walk has found may not have been written for years.
    const by = d.swept ? ', in a sweep' : d.opener.pid > 0 ? `, written by ${who(d.opener)}` : '';
    if (d.event === 'fallback') return `Did not scan ${file}${by}: ${noVerdict}.`;
    return `${found}${by}${excuse ? `; ${excuse}` : ''}.`;
  }
  const act = `${d.decision === 'deny' ? 'was not allowed' : 'was allowed'} to ${VERBS[d.access]} it`;
  if (d.event === 'fallback')
    return `No verdict on ${file}: ${noVerdict}; ${who(d.opener)} ${act}.`;
  if (d.decision === 'deny') return `${found}; ${who(d.opener)} ${act}.`;
  if (!excuse && !d.monitored && d.opener.pid === 0 && d.opener.uid < 0)
    return `${found}, which may have been opened before this verdict.`;
  const why =
    excuse ?? (d.monitored ? 'the watch is in monitor mode' : 'the verdict came too late');
  return `${found}; ${who(d.opener)} ${act}, because ${why}.`;
}
