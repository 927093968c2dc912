// The log's subscriptions: which events get a line, and in what words.
import type { Coverage } from '../coverage/coverage.js';
import { type Cause, spellOpener } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { printable } from '../model/printable.js';
import { spell } from '../model/raw.js';
import type { ScannerStatus } from '../model/results.js';
import { detectionFields, quoted, who } from './describe.js';
import type { Line } from './log-events.js';
import type { Log } from './log.js';
import { causeOf } from './losses.js';
import { openerFields } from './opener.js';

const LOSS_BURST = 20;

const DID: Partial<Record<Cause, string>> = {
  opened: 'opened in monitor mode',
  rechecked: 'opened on an earlier verdict',
};

function logHealth(events: Events, log: Log): void {
  events.on('policy_note', (sentence) => log.event('policy_note', sentence));
  const troubles = new Map<string, string | null>();
  events.on('trouble', (key, sentence) => {
    if (sentence !== null && sentence !== troubles.get(key))
      log.event('degraded', sentence, { cause: key });
    troubles.set(key, sentence);
  });
  events.on('cache_dropped', (cause, detail) => {
    log.event('cache_dropped', `Dropped the cached verdicts: ${detail}.`, { cause, detail });
  });
}

function logDetections(events: Events, log: Log): void {
  events.on('decision', (decision) => log.decision(decision));
  events.on('quarantined', (decision, { id, removed, note }) => {
    const what = `${removed ? 'Moved' : 'Copied'} ${printable(decision.path)} to the quarantine as ${id}`;
    log.event('quarantined', note ? `${what}: ${note}` : `${what}.`, {
      ...detectionFields(decision),
      quarantine_id: id,
      removed,
      note,
    });
  });
  events.on('quarantine_failed', (decision, detail) => {
    const message = `Could not quarantine ${printable(decision.path)}: ${detail}.`;
    log.event('quarantine_failed', message, { ...detectionFields(decision), detail });
  });
}

function logScanners(events: Events, log: Log): void {
  events.on('signatures_changed', ({ address, id, version, known_by }, before) => {
    const message = `The scanner at ${address} has new signatures: ${version}, after ${before.version}.`;
    log.event('signatures_changed', message, {
      address,
      signatures_id: id,
      signatures_version: version,
      previous_version: before.version,
      known_by,
    });
  });
  const states = new Map<string, ScannerStatus['state']>();
  events.on('scanner_changed', ({ address, state, problem, version }) => {
    if (states.get(address) === state) return;
    states.set(address, state);
    if (state === 'up') {
      log.event('scanner_up', `The scanner at ${address} is answering.`, { address, version });
    } else {
      const how = state === 'down' ? 'is down' : 'is set aside';
      const message = `The scanner at ${address} ${how}: ${problem}.`;
      log.event('scanner_down', message, { address, state, detail: problem });
    }
  });
}

/** Each line is written when it becomes true. */
function logCoverage(events: Events, log: Log): void {
  let logged = new Set<string>();
  events.on('coverage_checked', (watches) => {
    const lines = new Map<string, { path: string; covered?: boolean }>();
    for (const { path, problems, filesystems } of watches) {
      for (const { mount_point, type, device, covered, note } of filesystems) {
        const line = covered
          ? `Covering ${mount_point} (${type}, ${device}).`
          : `${mount_point} is not covered: ${note}.`;
        // Only a problem says `covered: false`, which makes the line a warning.
        lines.set(line, covered ? { path: mount_point, covered } : { path: mount_point });
      }
      for (const problem of problems) lines.set(problem, { path, covered: false });
    }
    for (const [line, fields] of lines) if (!logged.has(line)) log.event('coverage', line, fields);
    logged = new Set(lines.keys());
  });
}

/** Lines with one key are written in full up to LOSS_BURST, and then as counts. */
function folding(log: Log, event: 'dropped' | 'missed'): (key: string, line: Line) => void {
  const repeats = log.repeats<Line>(LOSS_BURST, ({ message, fields }, count) => {
    log.event(event, `${count} more like this, the last of them: ${message}`, { ...fields, count });
  });
  return (key, line) => {
    if (repeats.admit(key, line)) log.event(event, line.message, { ...line.fields, count: 1 });
  };
}

function logLosses(events: Events, log: Log, coverage: Coverage): void {
  events.on('catching_up', (opens) => {
    const message = opens
      ? 'Files were used faster than they could be followed. Walking the watches that monitor or scan writes, to catch up.'
      : 'Files changed faster than they could be followed. Walking the watches that scan writes, to catch up.';
    log.event('overflow', message);
  });
  const [logLost, logMissed] = [folding(log, 'dropped'), folding(log, 'missed')];
  events.on('event_lost', (loss) => {
    const [opener, detail] = [spellOpener(loss.opener), causeOf(loss)];
    const point = coverage.mountPointOf(loss.lane);
    const where = point ? ` on ${quoted(spell(point))}` : '';
    logLost(`${loss.lane} ${loss.error}`, {
      message: loss.denied
        ? `The kernel denied a file${where} to ${who(opener)}, since it could not open it for fangate: ${detail}.`
        : `A file${where} that ${who(opener)} used went unscanned, since the kernel could not open it for fangate: ${detail}.`,
      fields: {
        decision: loss.denied ? 'deny' : 'allow',
        ...(point && { mount_point: spell(point) }),
        ...openerFields(opener),
        detail,
      },
    });
  });
  events.on('missed', (use, detail) => {
    const [opener, path] = [spellOpener(use.opener), spell(use.path)];
    const what = DID[use.cause] ?? 'wrote or moved in';
    logMissed(detail, {
      message: `Did not scan ${path ? quoted(path) : 'a file'}, which ${who(opener)} ${what}: ${detail}.`,
      fields: { path, access: use.access, ...openerFields(opener), detail },
    });
  });
  let before = { reports: 0, flushes: 0 };
  events.on('heartbeat', ({ dropped_reports, cache_flushes }) => {
    const count = dropped_reports - before.reports;
    // A lane does this by itself.
    if (cache_flushes.lost_events > before.flushes)
      events.emit('cache_dropped', 'lost_events', 'events were lost');
    before = { reports: dropped_reports, flushes: cache_flushes.lost_events };
    if (count > 0)
      log.event('dropped', `${count} detections or fallbacks came too fast to be logged.`, {
        count,
      });
  });
}

export function logEvents(events: Events, log: Log, coverage: Coverage): void {
  for (const subscribe of [logHealth, logDetections, logScanners, logCoverage, logLosses]) {
    subscribe(events, log, coverage);
  }
}

export function logGuardEvents(events: Events, log: Log, coverage: Coverage): void {
  for (const subscribe of [logHealth, logDetections, logLosses]) subscribe(events, log, coverage);
  events.on('reload_failed', (faults) => {
    log.event('reload_failed', `The old policy stays in force: ${faults.join('; ')}`, { faults });
  });
  events.on('standing_in', (shut) => {
    const message = shut
      ? 'The guard keeps the watches with fallback.stopped: deny shut until the daemon is back.'
      : 'The guard has left the watches to the daemon.';
    log.event('guard', message, { state: shut ? 'standing_in' : 'standing_by' });
  });
  events.on('coverage_checked', (watches) => {
    const problems = watches.flatMap(({ events, problems }) => (events.length > 0 ? problems : []));
    events.emit('trouble', 'coverage', problems.join(' ') || null);
  });
}
