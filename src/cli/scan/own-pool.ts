// Scans without a daemon, through the same code and under the same policy.
import { EventEmitter } from 'node:events';
import { serverOf } from '../../coverage/kinds.js';
import type { Events } from '../../model/events.js';
import { ClamdBackend } from '../../scan/clamd/backend.js';
import { scanPath } from '../../scan/scan-path.js';
import { MountTree, readMounts } from '../../coverage/mountinfo.js';
import { ScanPool } from '../../scan/pool.js';
import { toRaw } from '../../model/raw.js';
import { BlockList } from '../../policy/block-list.js';
import { PolicyError } from '../../policy/load.js';
import { Verdicts } from '../../scan/verdicts/verdicts.js';
import { policyOrDefaults } from '../policy.js';
import type { FileScanner } from './file-scanner.js';

export async function startOwnPool(config: string | undefined): Promise<FileScanner> {
  const policy = await policyOrDefaults(config);
  const { list, faults } = await BlockList.load(policy.block);
  if (faults.length > 0) throw new PolicyError(faults);
  const events: Events = new EventEmitter();
  const pool = new ScanPool(events, new ClamdBackend(events, null), policy.scanner);
  await pool.start();
  const { scanners, workers } = pool.status();
  if (scanners.every(({ state }) => state === 'down')) {
    pool.stop();
    const problems = scanners.map(({ address, problem }) => `${address}: ${problem}`).join('; ');
    throw new Error(`No scanner answers (${problems}): start clamd, or run "fangate doctor".`);
  }
  const verdicts = new Verdicts(events, pool, () => policy);
  verdicts.blocked = list;
  const mounts = new MountTree(readMounts());
  return {
    name: 'own',
    width: workers,
    scan: (path) => scanPath(path, serverOf(mounts.mountAt(toRaw(path))), verdicts),
    stop: () => pool.stop(),
  };
}
