// `fangate quarantine list|show|restore|delete`. It works on the directory, and needs no daemon.
import { realpath } from 'node:fs/promises';
import { posix } from 'node:path';
import { type Entry, Quarantine } from '../../quarantine/store.js';
import { escapeControls, printable } from '../../model/printable.js';
import { fromLatin1, spell } from '../../model/raw.js';
import { type CommonOptions, typedBytes } from '../options.js';
import { formatBytes, paint, print, printError, printJson, table } from '../output.js';
import { policyOrDefaults } from '../policy.js';

type Options = CommonOptions & { to?: string };

const ACTIONS_ON_AN_ENTRY = new Map([
  ['show', show],
  ['restore', restore],
  ['delete', remove],
]);

export async function run([action = '', id]: string[], options: Options): Promise<number> {
  const act = ACTIONS_ON_AN_ENTRY.get(action);
  if (!act && action !== 'list') {
    throw new Error(`"${action}" is not an action: use list, show, restore or delete`);
  }
  if (act && !id) throw new Error(`${action} needs an id, as "fangate quarantine list" shows them`);
  if (!act && id) throw new Error('list takes no id: use show');
  if (options.to !== undefined && act !== restore) throw new Error('--to goes only with restore');
  if (process.geteuid?.() !== 0) throw new Error("the quarantine is root's: run this with sudo");

  const quarantine = new Quarantine((await policyOrDefaults(options.config)).quarantine.directory);
  return act && id ? act(quarantine, id, options) : list(quarantine, options);
}

type FileField = 'path_verified' | 'sha256' | 'size' | 'uid' | 'gid' | 'mode';
type DetectionField = 'time' | 'signature' | 'reason' | 'access' | 'opener';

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

async function restore(quarantine: Quarantine, prefix: string, options: Options): Promise<number> {
  const to = options.to === undefined ? undefined : await absolute(typedBytes(options.to));
  const { id, record, path, warnings, kept } = await quarantine.restore(prefix, to);
  const allow = { sha256: [record.sha256], signatures: record.reason ? [] : [record.signature] };
  if (options.json) {
    printJson({ id, path: printable(path), warnings, kept, allow });
    return 0;
  }
  print(`Restored ${paint('bold', printable(path))}`);
  for (const warning of warnings) print(paint('yellow', warning));
  if (kept) print(`The entry is kept: "fangate quarantine delete ${id}" removes it.`);
  if (record.reason) {
    print(`
It could not be scanned (${escapeControls(record.reason)}), and will be taken again. If you trust it, add this
to the policy, then run "fangate reload":

  allow:
    sha256: ["${record.sha256}"]`);
    return 0;
  }
  print(`
It will be detected again. If it is a false positive, add one of these to the policy
(allow.sha256 for this content, allow.signatures for all that match), then run "fangate reload":

  allow:
    sha256: ["${record.sha256}"]
    signatures: [${escapeControls(JSON.stringify(record.signature))}]`);
  return 0;
}

/** By its text alone: resolving links here would follow the ones that restore refuses. */
async function absolute(path: Buffer): Promise<Buffer> {
  const text = path.toString('latin1');
  if (/(^|\/)\.{0,2}$/.test(text)) throw new Error('--to needs the name of a file to create');
  const base = text.startsWith('/') ? '/' : await realpath('.', 'latin1');
  return Buffer.from(posix.resolve(base, text), 'latin1');
}

async function remove(quarantine: Quarantine, prefix: string, { json }: Options): Promise<number> {
  const id = await quarantine.delete(prefix);
  if (json) printJson({ id, deleted: true });
  else print(`Deleted ${id}.`);
  return 0;
}
