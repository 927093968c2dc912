// Notes on a valid policy that probably does not do what its author meant. Only `check` asks for
// them: they look at the watched paths, which the daemon must not wait for.
import { stat } from 'node:fs/promises';
import { codeOf } from '../model/printable.js';
import { isWithin, toRaw } from '../model/raw.js';
import type { Inspection } from './load.js';
import { quote } from './suggest.js';

/** A path that this user may not look at is not known to be missing. */
async function isMissing(path: string): Promise<boolean> {
  return stat(path).then(
    () => false,
    (error) => codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR',
  );
}

export async function addAdvice({ policy, findings }: Inspection): Promise<void> {
  const { watch, exclude, notify } = policy;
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
