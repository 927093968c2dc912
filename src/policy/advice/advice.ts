// Notes on a valid policy that probably does not do what its author meant. Only `check` asks for
// them: they look at the watched paths, which the daemon must not wait for.
import type { BlockList } from '../block-list.js';
import type { Inspection } from '../load.js';
import { noteExclusions } from './exclusions.js';
import type { Host } from './host.js';
import { noteLists } from './lists.js';
import { noteMerging } from './merging.js';
import { notePrograms } from './programs.js';
import { noteServices } from './services.js';
import { noteStorage } from './storage.js';
import { noteWatchKeys } from './watch-keys.js';
import { noteWatchPaths } from './watch-paths.js';

export async function addAdvice(
  inspection: Inspection,
  blocked: BlockList,
  host: Host,
): Promise<void> {
  noteWatchKeys(inspection);
  noteWatchPaths(inspection, host);
  noteExclusions(inspection, host);
  await notePrograms(inspection);
  await noteLists(inspection, blocked);
  await noteStorage(inspection);
  await noteServices(inspection);
  await noteMerging(inspection);
}
