// An entry as a document of the Elastic Common Schema.
import { posix } from 'node:path';
import { pino } from 'pino';
import { partsOf } from '../model/decision.js';
import type { Entry, KeptEvent } from './entry.js';

export const ECS_VERSION = '9.4.0';

type Fields = Record<string, unknown>;
type Kind = [category: string[], type: string[]];

const KINDS: Record<KeptEvent, Kind> = {
  detection: [['malware', 'intrusion_detection', 'file'], ['info']],
  fallback: [['intrusion_detection', 'file'], ['info']],
  quarantined: [['malware', 'file'], ['info']],
  quarantine_failed: [['malware', 'file'], ['info']],
  quarantine_restored: [['file'], ['creation']],
  quarantine_removed: [['file'], ['deletion']],
  sweep_started: [['process'], ['start']],
  sweep_finished: [['process'], ['end']],
  reloaded: [['configuration'], ['change']],
  reload_failed: [['configuration'], ['change']],
  paused: [['configuration'], ['change']],
  resumed: [['configuration'], ['change']],
  signatures_changed: [['configuration'], ['change']],
  started: [['process'], ['start']],
  stopped: [['process'], ['end']],
  dropped: [['host'], ['info']],
};

/** The fields that ECS takes as they are. The process is the opener, or whoever gave the command. */
const PLACES: Record<string, string> = {
  id: 'event.id',
  event: 'event.action',
  msg: 'message',
  reason: 'event.reason',
  path: 'file.path',
  size: 'file.size',
  sha256: 'file.hash.sha256',
  signature: 'rule.name',
  signatures_version: 'rule.version',
  pid: 'process.pid',
  exe: 'process.executable',
  uid: 'user.id',
  user: 'user.name',
  container: 'container.id',
  started_at: 'event.start',
  finished_at: 'event.end',
  version: 'service.version',
};

/** How the log says that something is not known. */
function isUnknown(name: string, value: unknown): boolean {
  if (name === 'pid') return value === 0;
  return value === null || value === undefined || value === '' || (name === 'uid' && value === -1);
}

function typesOf({ event, decision, access, removed }: Entry, types: string[]): string[] {
  if (event === 'quarantined' && removed) return [...types, 'deletion'];
  // Nobody was let in to a file that was written or swept.
  const wasAsked = access !== 'write' && access !== 'sweep';
  if ((event !== 'detection' && event !== 'fallback') || !wasAsked) return types;
  return [...types, 'access', decision === 'deny' ? 'denied' : 'allowed'];
}

function hasFailed({ event, state }: Entry): boolean {
  const failures = ['fallback', 'quarantine_failed', 'reload_failed', 'dropped'];
  return failures.includes(event) || state === 'failed';
}

/** A policy's values are of every type, and an index takes only one for a field. */
function ownValue(name: string, value: unknown): unknown {
  if (name !== 'changes' || !Array.isArray(value)) return value;
  return value.map((change) => JSON.stringify(change));
}

function nested(flat: Fields): Fields {
  const document: Fields = {};
  for (const [name, value] of Object.entries(flat)) {
    const steps = name.split('.');
    const last = steps.pop() ?? '';
    steps.reduce((parent, step) => (parent[step] ??= {}) as Fields, document)[last] = value;
  }
  return document;
}

export function ecsOf(entry: Entry, hostname: string): Fields {
  const { time, level, ...fields } = entry;
  const { event, path, exe, by_exe, sha256, signature, file_id, outcome } = entry;
  const [category, types] = KINDS[event as KeptEvent] ?? KINDS.dropped;
  const isAlert = event === 'detection' && outcome !== 'allowlisted';
  const flat: Fields = {
    '@timestamp': new Date(time).toISOString(),
    'ecs.version': ECS_VERSION,
    'event.kind': isAlert ? 'alert' : 'event',
    'event.category': category,
    'event.type': typesOf(entry, types),
    'event.outcome': hasFailed(entry) ? 'failure' : 'success',
    'event.module': 'fangate',
    'event.dataset': 'fangate.history',
    'log.level': pino.levels.labels[level],
    'host.name': hostname.toLowerCase(),
    'host.hostname': hostname,
  };
  const own: Fields = {};
  for (const [field, value] of Object.entries(fields)) {
    const name = field.replace(/^by_/, '');
    const place = PLACES[name];
    if (isUnknown(name, value)) continue;
    if (place) flat[place] = name === 'uid' ? String(value) : value;
    else own[name] = ownValue(name, value);
  }
  if (typeof path === 'string' && path !== '') {
    flat['file.name'] = posix.basename(path);
    flat['file.directory'] = posix.dirname(path);
  }
  if (typeof file_id === 'string') {
    flat['file.device'] = partsOf(file_id).device;
    flat['file.inode'] = partsOf(file_id).inode;
  }
  const program = exe ?? by_exe;
  if (typeof program === 'string' && program !== '') flat['process.name'] = posix.basename(program);
  if (sha256) flat['related.hash'] = [sha256];
  if (isAlert) {
    flat['threat.indicator.type'] = 'file';
    if (signature) flat['threat.indicator.name'] = signature;
    if (sha256) flat['threat.indicator.file.hash.sha256'] = sha256;
  }
  return { ...nested(flat), fangate: own };
}
