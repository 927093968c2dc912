// `fangate quarantine list|show|restore|delete`. It works on the directory, and needs no daemon.
import { printable } from '../../model/printable.js';
import { fromLatin1, spell } from '../../model/raw.js';
import type { Policy } from '../../policy/policy.js';
import { type Entry, Quarantine } from '../../quarantine/store.js';
import type { DaemonOptions } from '../daemon.js';
import { formatBytes, print, printError, printJson, table } from '../output.js';
import { policyOrDefaults } from '../policy.js';
import { deleteOlder, deleteOne, readAge } from '../quarantine/delete.js';
import { restore } from '../quarantine/restore.js';

type Options = DaemonOptions & { to?: string; olderThan?: string };
type Action = (
  quarantine: Quarantine,
  id: string,
  options: Options,
  policy: Policy,
) => Promise<number>;

const ACTIONS_ON_AN_ENTRY = new Map<string, Action>([
  ['show', show],
  ['restore', restore],
  ['delete', deleteOne],
]);

export async function run([action = '', id]: string[], options: Options): Promise<number> {
  const act = ACTIONS_ON_AN_ENTRY.get(action);
  if (!act && action !== 'list') {
    throw new Error(`"${action}" is not an action: use list, show, restore or delete`);
  }
  if (options.olderThan !== undefined) {
    if (act !== deleteOne) throw new Error('--older-than goes only with delete');
    if (id !== undefined) throw new Error('delete takes an id or --older-than, not both');
  } else if (act && !id) {
    throw new Error(`${action} needs an id, as "fangate quarantine list" shows them`);
  }
  if (!act && id) throw new Error('list takes no id: use show');
  if (options.to !== undefined && act !== restore) throw new Error('--to goes only with restore');
  const ageMs = options.olderThan === undefined ? null : readAge(options.olderThan);
  if (process.geteuid?.() !== 0) throw new Error("the quarantine is root's: run this with sudo");

  const policy = await policyOrDefaults(options.config);
  const quarantine = new Quarantine(policy.quarantine.directory);
  if (ageMs !== null) return deleteOlder(quarantine, ageMs, options);
  return act && id ? act(quarantine, id, options, policy) : list(quarantine, options);
}

type FileField = 'path_verified' | 'sha256' | 'size' | 'uid' | 'gid' | 'mode';
type DetectionField = 'time' | 'signature' | 'signatures_version' | 'reason' | 'access' | 'opener';

/** An entry as `--json` prints it. */
interface View extends Pick<Entry['record'], FileField | DetectionField> {
  id: string;
  path: string;
  other_paths: string[];
  atime: string;
  mtime: string;
  xattrs: { name: string; value: string }[];
}

function viewOf({ id, record }: Entry): View {
  const { time, path_verified, signature, sha256, size, uid, gid, mode, access, opener } = record;
  const decode = (base64: string): string => printable(Buffer.from(base64, 'base64'));
  return {
    id,
    path: decode(record.path_base64),
    other_paths: record.other_paths_base64.map(decode),
    ...{ time, path_verified, signature, sha256, size, uid, gid, mode, access, opener },
    ...(record.reason && { reason: record.reason }),
    ...(record.signatures_version && { signatures_version: record.signatures_version }),
    atime: dateOf(record.atime_ns),
    mtime: dateOf(record.mtime_ns),
    xattrs: record.xattrs.map(({ name, value_base64 }) => ({
      name: spell(fromLatin1(name)),
      value: decode(value_base64),
    })),
  };
}

/** A user can give a file a time that no Date holds. */
function dateOf(nanoseconds: string): string {
  const date = new Date(Number(BigInt(nanoseconds) / 1_000_000n));
  return Number.isNaN(date.getTime()) ? `${nanoseconds} ns` : date.toISOString();
}

async function list(quarantine: Quarantine, { json }: Options): Promise<number> {
  const { entries, faults } = await quarantine.list();
  const views = entries.map(viewOf);
  const rows = views.map(({ id, time, size, signature, reason, path }) => {
    return [
      id,
      time.replace(/\.\d+/, ''),
      formatBytes(size),
      reason ? `(${reason})` : signature,
      path,
    ];
  });
  const header = ['ID', 'TAKEN', 'SIZE', 'SIGNATURE', 'PATH'];
  if (json) printJson(views);
  else if (rows.length > 0) print(table(rows, { header, right: [2] }));
  else if (faults.length === 0) print('The quarantine is empty.');
  faults.forEach(printError);
  return faults.length > 0 ? 1 : 0;
}

async function show(quarantine: Quarantine, id: string, { json }: Options): Promise<number> {
  const view = viewOf(await quarantine.show(id));
  const { pid, uid, exe, login_uid, cgroup } = view.opener;
  const rows = [
    ['Id', view.id],
    ['Path', view.path + (view.path_verified ? '' : ' (as reported; restore needs --to)')],
    ...view.other_paths.map((path) => ['Also at', path]),
    ['Signature', view.signature],
    ['Signatures version', view.signatures_version ?? ''],
    ['Not scanned', view.reason ?? ''],
    ['SHA-256', view.sha256],
    ['Size', formatBytes(view.size)],
    ['Owner', `${view.uid}:${view.gid}, mode ${view.mode}`],
    ['Modified', view.mtime],
    ...view.xattrs.map(({ name, value }) => ['Attribute', `${name} = ${value}`]),
    ['Taken', `${view.time}, at ${view.access}`],
    ['Process', exe && `${exe}, pid ${pid}`],
    ['User', uid < 0 ? '' : `${uid}${login_uid < 0 ? '' : `, logged in as ${login_uid}`}`],
    ['Cgroup', cgroup],
  ];
  if (json) printJson(view);
  else print(table(rows.filter(([, value]) => value)));
  return 0;
}
