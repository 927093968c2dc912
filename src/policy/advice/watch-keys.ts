// Notes on the settings that a watch inherits or overrides, where they cannot do what they say.
import { isGuarded, type Watch } from '../../model/watch.js';
import { alertsOnEncrypted } from '../clamd-conf.js';
import type { KeyPath } from '../document.js';
import type { Inspection } from '../load.js';
import { quote } from '../suggest.js';
import { systemPathsIn } from '../system-paths.js';
import { formatDuration, KiB } from '../values.js';

type Idle = Generator<[key: string[], why: string]>;

const DENIALS = ['timeout', 'error', 'overload', 'oversize', 'encrypted'] as const;
const SHORTEST_USEFUL_MS = 10;

/** Why no process ever waits for this watch, and what would make one. */
function whyNobodyWaits({ mode, events }: Watch): string | undefined {
  if (mode === 'monitor') return 'in monitor mode; set mode: enforce';
  const onlyWrites = events.every((event) => event === 'write');
  return onlyWrites ? 'with the write event alone; add open to its events' : undefined;
}

function* idleActions(watch: Watch, { policy }: Inspection): Idle {
  const { path, mode, on_detect, on_unscannable } = watch;
  for (const key of ['on_detect', 'on_unscannable'] as const) {
    if (mode === 'monitor' && watch[key] === 'quarantine') {
      yield [[key], `monitor mode quarantines nothing in ${quote(path)}; set mode: enforce`];
    }
  }
  if (mode === 'enforce' && on_detect === 'deny' && whyNobodyWaits(watch)) {
    yield [
      ['events'],
      `with write alone, an infected file in ${quote(path)} is logged and still opens; add open, or set on_detect: quarantine`,
    ];
  }
  if (on_unscannable === 'notify' && policy.notify.command.length === 0) {
    yield [['on_unscannable'], 'notify does nothing until notify.command is set'];
  }
}

/** Of what a watch inherits, only `stopped` is noted here: the rest may be meant for other watches. */
function* idleAnswers(watch: Watch, { merged, policy }: Inspection): Idle {
  const { path, fallback, recheck, timeoutMs } = watch;
  const why = whyNobodyWaits(watch);
  if (!why) {
    const open = isGuarded(watch) ? systemPathsIn(path) : [];
    if (open.length > 0) {
      const message = `the guard leaves ${open.join(', ')} open, so that the host can start the daemon`;
      yield [['fallback', 'stopped'], message];
    }
    if (recheck === 'background' && policy.cache.entries === 0) {
      yield [['recheck'], 'there is no earlier verdict to go ahead on while cache.entries is 0'];
    }
    return;
  }
  const own = DENIALS.filter((reason) => merged.fallback[reason] !== 'deny');
  for (const reason of [...own, 'stopped'] as const) {
    if (fallback[reason] !== 'deny') continue;
    const message = `deny does nothing for ${quote(path)}, since nobody is denied ${why}`;
    yield [['fallback', reason], message];
  }
  const message = `this does nothing for ${quote(path)}, since nobody waits ${why}`;
  if (recheck !== merged.recheck) yield [['recheck'], message];
  if (timeoutMs !== merged.scanner.timeout) yield [['timeout'], message];
}

function* idleEncrypted({ fallback }: Watch, { conf }: Inspection): Idle {
  if (fallback.encrypted === null || conf.file === null) return;
  const key = ['fallback', 'encrypted'];
  if (!alertsOnEncrypted(conf)) {
    yield [key, `clamd calls encrypted files clean; set "AlertEncrypted yes" in ${conf.file}`];
  }
  if (conf.flag('HeuristicScanPrecedence')) {
    const remedy = `set "HeuristicScanPrecedence no" in ${conf.file}`;
    yield [key, `malware beside an encrypted member gets this too; ${remedy}`];
  }
}

function noteTinyLimits({ merged, findings }: Inspection): void {
  for (const [index, { timeout, max_file_size }] of [merged.scanner, ...merged.watch].entries()) {
    const section = index === 0 ? ['scanner'] : ['watch', index - 1];
    if (timeout !== undefined && timeout < SHORTEST_USEFUL_MS) {
      const message = `hardly a scan ends within ${formatDuration(timeout)}; write a time such as 5s`;
      findings.note([...section, 'timeout'], message);
    }
    if (max_file_size !== undefined && max_file_size < KiB) {
      const message = `hardly a file is under ${max_file_size} bytes; write a size such as 25MiB`;
      findings.note([...section, 'max_file_size'], message);
    }
  }
}

/** Top-level keys that ask for protection, and reach no watch. */
function noteUnreached({ merged, policy: { watch }, findings }: Inspection): void {
  const overridden = (
    key: KeyPath,
    valueIn: (settings: Watch | typeof merged) => unknown,
  ): boolean => {
    const everywhere = watch.every((each) => valueIn(each) !== valueIn(merged));
    if (everywhere) findings.note(key, 'every watch overrides this; change it in the watches');
    return everywhere;
  };
  if (findings.sources.valueAt(['mode']) !== undefined) overridden(['mode'], ({ mode }) => mode);
  if (merged.on_detect !== 'deny') overridden(['on_detect'], ({ on_detect }) => on_detect);
  if (merged.on_unscannable !== 'log')
    overridden(['on_unscannable'], (each) => each.on_unscannable);
  if (merged.recheck !== 'wait') overridden(['recheck'], ({ recheck }) => recheck);
  for (const reason of [...DENIALS, 'stopped'] as const) {
    const key = ['fallback', reason];
    if (merged.fallback[reason] !== 'deny') continue;
    if (overridden(key, ({ fallback }) => fallback[reason]) || reason === 'stopped') continue;
    const whys = watch.filter(({ fallback }) => fallback[reason] === 'deny').map(whyNobodyWaits);
    if (whys.every(Boolean)) {
      findings.note(key, `deny does nothing for any watch, since nobody is denied ${whys[0]}`);
    }
  }
}

export function noteWatchKeys(inspection: Inspection): void {
  const { policy, findings } = inspection;
  for (const [at, watch] of policy.watch.entries()) {
    for (const idle of [idleActions, idleAnswers, idleEncrypted]) {
      for (const [key, why] of idle(watch, inspection)) {
        const own = ['watch', at, ...key];
        findings.note(findings.sources.valueAt(own) === undefined ? key : own, why);
      }
    }
  }
  noteTinyLimits(inspection);
  noteUnreached(inspection);
}
