// The lines that show an auditor what was done to the protection, by whom and under which policy.
import type { Asker, PolicyChange, QuarantineChange } from '../model/audit.js';
import type { Events } from '../model/events.js';
import { VERSION } from '../sys/version.js';
import { quoted, who } from './describe.js';
import type { Line, LogEvent } from './log-events.js';
import type { Log } from './log.js';
import { openerFields } from './opener.js';
import { sweepFinishedLine, sweepStartedLine } from './sweep-lines.js';

/** The message is for people, and the field `changes` has the rest. */
const MAX_CHANGES_SHOWN = 10;
const MAX_VALUE_SHOWN = 200;

const REMOVED_FOR: Record<Exclude<QuarantineChange['cause'], 'restore'>, string> = {
  delete: '',
  max_age: ': it is older than quarantine.max_age',
  max_size: ': the quarantine is above quarantine.max_size',
};

function askedBy(by: Asker, { message, fields }: Line): Line {
  if (!by) return { message, fields };
  const named = Object.entries<unknown>({ ...openerFields(by) }).map(
    ([name, value]) => [`by_${name}`, value] as const,
  );
  return {
    message: `${message} Asked by ${who(by)}.`,
    fields: { ...fields, ...Object.fromEntries(named) },
  };
}

function shown(value: unknown): string {
  const text = JSON.stringify(value) ?? 'nothing';
  return text.length > MAX_VALUE_SHOWN ? `${text.slice(0, MAX_VALUE_SHOWN)}...` : text;
}

function spellChange(change: PolicyChange): string {
  if (!('added' in change))
    return `${change.key} is ${shown(change.after)}, and was ${shown(change.before)}`;
  const { key, added, removed } = change;
  const parts = [
    ...(added.length > 0 ? [`gained ${shown(added)}`] : []),
    ...(removed.length > 0 ? [`lost ${shown(removed)}`] : []),
  ];
  return `${key} ${parts.join(' and ')}`;
}

function spellChanges(changes: PolicyChange[]): string {
  if (changes.length === 0) return 'Nothing changed.';
  const more = changes.length - MAX_CHANGES_SHOWN;
  const spelt = changes.slice(0, MAX_CHANGES_SHOWN).map(spellChange);
  return `Changed: ${[...spelt, ...(more > 0 ? [`and ${more} more`] : [])].join('; ')}.`;
}

export function quarantineLine(change: QuarantineChange, by: Asker): [LogEvent, Line] {
  const { cause, quarantine_id, path, restored_to } = change;
  const entry = path === null ? quarantine_id : `${quoted(path)} (${quarantine_id})`;
  const fields = { ...change };
  if (cause !== 'restore') {
    const message = `Deleted ${entry} from the quarantine${REMOVED_FOR[cause]}.`;
    return ['quarantine_removed', askedBy(by, { message, fields })];
  }
  const where = restored_to && restored_to !== path ? ` to ${quoted(restored_to)}` : '';
  const message = `Restored ${entry} from the quarantine${where}.`;
  return ['quarantine_restored', askedBy(by, { message, fields })];
}

/** `policySha256` gives the hash of the policy that is in force. */
export function logAuditEvents(events: Events, log: Log, policySha256: () => string): void {
  const write = (event: LogEvent, line: Line, by: Asker = null): void => {
    const { message, fields } = askedBy(by, line);
    log.event(event, message, { ...fields, policy_sha256: policySha256() });
  };
  events.on('started', (watches) => {
    const message = `fangate ${VERSION} is watching ${watches.join(', ')}.`;
    write('started', { message, fields: { version: VERSION, watches } });
  });
  events.on('stopped', (guarded) => {
    const but = guarded ? ', except where the guard keeps them shut' : '';
    write('stopped', { message: `fangate has stopped: files open unchecked${but}.`, fields: {} });
  });
  events.on('reloaded', (keys, changes, by) => {
    const rest = keys.length > 0 ? ` A restart is needed for ${keys.join(', ')}.` : '';
    const message = `The new policy is in force.${rest} ${spellChanges(changes)}${by ? '' : ' Asked by SIGHUP.'}`;
    const changed = changes.map(({ key }) => key);
    const fields = { needs_restart: keys, changed, changes, via: by ? 'command' : 'signal' };
    write('reloaded', { message, fields }, by);
  });
  events.on('reload_failed', (faults, by) => {
    const message = `The old policy stays in force: ${faults.join('; ')}${by ? '.' : ''}`;
    write('reload_failed', { message, fields: { faults } }, by);
  });
  events.on('paused', (time, by) => {
    const until = time.toISOString();
    const message = `Paused until ${until}: infected files are logged, but not denied or quarantined.`;
    write('paused', { message, fields: { until } }, by);
  });
  events.on('resumed', (cause, by) => {
    const how = { asked: 'was ended', expired: 'has run out', stopping: 'ends with the daemon' };
    write('resumed', { message: `The pause ${how[cause]}.`, fields: { cause } }, by);
  });
  events.on('sweep_started', (sweep, by, resumed) =>
    write('sweep_started', sweepStartedLine(sweep, resumed), by),
  );
  events.on('sweep_finished', (sweep) => write('sweep_finished', sweepFinishedLine(sweep)));
  events.on('quarantine_changed', (change, by) => write(...quarantineLine(change, by)));
}
