// How clamonacc really ran, given its clamd.conf and its unit: many options count only beside others.
import { whyUnreadable } from '../../model/printable.js';
import type { ClamdOptions } from '../clamd-conf.js';
import { readText } from '../read-text.js';
import type { Draft, Entry } from './draft.js';
import type { Unit } from './sources.js';

export interface Setup {
  conf: ClamdOptions;
  unit: Unit | null;
  /** Whole mounts, directories with all that is below them, or directories alone. */
  marks: 'mounts' | 'trees' | 'directories';
  /** Whether it held openers and denied them. */
  blocked: boolean;
  action: 'move' | 'copy' | 'remove' | null;
  /** How clamd got a file. Null where only the unit could tell. */
  transport: 'path' | 'descriptor' | 'stream' | null;
}

export function setupOf(conf: ClamdOptions, unit: Unit | null): Setup {
  const flat = conf.flag('OnAccessDisableDDD');
  const marks = conf.text('OnAccessMountPath') ? 'mounts' : flat ? 'directories' : 'trees';
  const { paths, switches }: Pick<Unit, 'paths' | 'switches'> = unit ?? { paths: {}, switches: {} };
  const remote = !conf.text('LocalSocket') && conf.text('TCPSocket');
  const local = switches.fdpass ? 'descriptor' : unit && 'path';
  return {
    conf,
    unit,
    marks,
    blocked: conf.flag('OnAccessPrevention') && marks !== 'mounts',
    action: paths.move ? 'move' : paths.copy ? 'copy' : switches.remove ? 'remove' : null,
    transport: remote || switches.stream ? 'stream' : local,
  };
}

/** Whether an infected file was taken from its place. */
export function removed({ action }: Setup): boolean {
  return action === 'move' || action === 'remove';
}

/** The lines of a list. It has no comments as such, but clamonacc skips what is no directory. */
export async function listed(
  { unit }: Setup,
  option: 'watch-list' | 'exclude-list',
  draft: Draft,
): Promise<Entry[]> {
  const file = unit?.paths[option];
  if (!file) return [];
  const key = option === 'watch-list' ? 'watch' : 'exclude';
  const text = await readText(file).catch((error: unknown) => {
    draft.leftOut(key, `all of --${option}`, `cannot read ${file}: ${whyUnreadable(error)}`);
    return '';
  });
  const lines = text.split('\n');
  return lines.flatMap((value, index) => {
    if (/^\s*(#|$)/.test(value)) return [];
    const source = `--${option} on line ${index + 1} of ${file}`;
    if (index === lines.length - 1) {
      draft[key === 'watch' ? 'wider' : 'weaker'](
        key,
        `${source} has no line end, so clamonacc lost its last character. Here it counts in full.`,
      );
    }
    return [{ value, source }];
  });
}
