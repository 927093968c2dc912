// Notes on a valid policy that probably does not do what its author meant. Only `check` asks for
// them: they look at the watched paths, which the daemon must not wait for.
import { createHash } from 'node:crypto';
import { access, constants, stat } from 'node:fs/promises';
import { codeOf, messageOf } from '../model/printable.js';
import { isWithin, toRaw } from '../model/raw.js';
import { isGuarded, type Watch } from '../model/watch.js';
import type { BlockList } from './block-list.js';
import { alertsOnEncrypted } from './clamd-conf.js';
import type { Inspection } from './load.js';
import { parseSharedUrl, readFleetKey } from './shared-cache.js';
import { quote } from './suggest.js';
import { systemPathsIn } from './system-paths.js';

/** A path that this user may not look at is not known to be missing. */
async function isMissing(path: string): Promise<boolean> {
  return stat(path).then(
    () => false,
    (error) => codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR',
  );
}

/** Why a key cannot do for this watch what it says, for each key that cannot. */
function* idleKeys(watch: Watch, { policy, conf }: Inspection): Generator<[string[], string]> {
  const { path, mode, on_unscannable, fallback } = watch;
  if (on_unscannable === 'quarantine' && mode === 'monitor') {
    yield [['on_unscannable'], `monitor mode quarantines nothing in ${quote(path)}`];
  }
  if (on_unscannable === 'notify' && policy.notify.command.length === 0) {
    yield [['on_unscannable'], 'notify does nothing until notify.command is set'];
  }
  if (fallback.stopped === 'deny' && !isGuarded(watch)) {
    const why = mode === 'monitor' ? 'in monitor mode' : 'with the write event alone';
    yield [
      ['fallback', 'stopped'],
      `deny does nothing for ${quote(path)}, since nobody is denied ${why}`,
    ];
  }
  const open = isGuarded(watch) ? systemPathsIn(path) : [];
  if (open.length > 0) {
    yield [
      ['fallback', 'stopped'],
      `the guard leaves ${open.join(', ')} open, so that the host can start the daemon`,
    ];
  }
  if (fallback.encrypted === null || conf.file === null) return;
  if (!alertsOnEncrypted(conf)) {
    const remedy = `set "AlertEncrypted yes" in ${conf.file}`;
    yield [['fallback', 'encrypted'], `clamd calls encrypted files clean; ${remedy}`];
  }
  if (conf.flag('HeuristicScanPrecedence')) {
    const remedy = `set "HeuristicScanPrecedence no" in ${conf.file}`;
    yield [
      ['fallback', 'encrypted'],
      `malware beside an encrypted member gets this too; ${remedy}`,
    ];
  }
}

function noteIdleKeys(inspection: Inspection): void {
  const { policy, findings } = inspection;
  for (const [at, watch] of policy.watch.entries()) {
    for (const [key, why] of idleKeys(watch, inspection)) {
      const own = ['watch', at, ...key];
      findings.note(findings.sources.valueAt(own) === undefined ? key : own, why);
    }
  }
}

async function noteBlocks({ policy, findings }: Inspection, blocked: BlockList): Promise<void> {
  for (const [at, file] of policy.block.lists.entries()) {
    // What a failed download leaves.
    const stats = await stat(file).catch(() => null);
    if (stats?.size === 0) findings.note(['block', 'lists', at], `${quote(file)} is empty`);
  }
  const empty = createHash('sha256').digest('hex');
  for (const [at, sha256] of policy.allow.sha256.entries()) {
    if (sha256 === empty || !blocked.has(sha256)) continue;
    findings.note(['allow', 'sha256', at], 'this hash is also blocked, so the file is denied');
  }
  if (!blocked.has(empty)) return;
  const at = policy.block.sha256.indexOf(empty);
  findings.note(
    at < 0 ? ['block', 'lists'] : ['block', 'sha256', at],
    `${empty} is the hash of an empty file; it has no effect, since those are never scanned`,
  );
}

async function noteCache({ policy, findings }: Inspection): Promise<void> {
  const document = findings.sources;
  const place = ['cache', 'shared', 'url'];
  const url = document.valueAt(place);
  if (policy.cache.entries === 0) {
    if (url) findings.note(place, 'nothing is shared while cache.entries is 0');
    if (/[1-9]/.test(String(document.valueAt(['cache', 'stored'])))) {
      findings.note(['cache', 'stored'], 'nothing is stored while cache.entries is 0');
    }
  }
  if (typeof url !== 'string' || !parseSharedUrl(url).login) return;
  const stats = await stat(document.locate(place).source.file).catch(() => null);
  if (stats && stats.mode & constants.S_IROTH) {
    findings.note(place, 'every user can read this password; run chmod o-r on the policy');
  }
}

/** A bad key is a fault here alone: it must not keep a daemon from protecting its host. */
export async function checkFleetKey({ policy, findings }: Inspection): Promise<void> {
  if (!policy.cache.shared) return;
  const { keyFile } = policy.cache.shared;
  const place = ['cache', 'shared', 'key_file'];
  const refusal = await access(keyFile, constants.R_OK).catch(codeOf);
  if (refusal === 'EACCES' && process.geteuid?.() !== 0) {
    findings.note(place, 'this user may not read the key, so it was not checked; try as root');
  } else {
    await readFleetKey(keyFile).catch((error) => findings.fault(place, messageOf(error)));
  }
}

export async function addAdvice(inspection: Inspection, blocked: BlockList): Promise<void> {
  const { policy, findings } = inspection;
  const { watch, exclude, notify } = policy;
  noteIdleKeys(inspection);
  await noteBlocks(inspection, blocked);
  await noteCache(inspection);
  for (const [at, { path, mode, fallback }] of watch.entries()) {
    const place = ['watch', at, 'path'];
    if (await isMissing(path)) {
      const why = /[*?]/.test(path) ? 'a watch takes no globs' : 'it is covered once it appears';
      findings.note(place, `${quote(path)} does not exist; ${why}`);
    }
    if (
      mode === 'enforce' &&
      fallback.error === 'deny' &&
      ['/usr', '/etc'].some((vital) => isWithin(toRaw(vital), toRaw(path)))
    ) {
      findings.note(
        place,
        'with fallback.error deny, nobody may be able to log in while clamd is down',
      );
    }
  }
  for (const [at, glob] of exclude.paths.entries()) {
    const place = ['exclude', 'paths', at];
    const directory = glob.replace(/\/?\*\*$|\/\*$/, '');
    const emptied = watch.find(({ path }) => isWithin(toRaw(path), toRaw(directory)));
    if (emptied) findings.note(place, `this excludes all of the watch ${quote(emptied.path)}`);
    if (/\[.+\]|\{.*,.*\}/.test(glob)) findings.note(place, '[ ] and { } match only themselves');
  }
  for (const [at, program] of exclude.executables.entries()) {
    if (await isMissing(program))
      findings.note(['exclude', 'executables', at], `${quote(program)} does not exist`);
  }
  const [program = ''] = notify.command;
  if (program.startsWith('/') ? await isMissing(program) : /\s/.test(program)) {
    const hint = /\s/.test(program) ? '; make each argument an item of its own' : '';
    findings.note(['notify', 'command', 0], `${quote(program)} does not exist${hint}`);
  }
}
