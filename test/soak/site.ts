// The soak's filesystems, and its watches on them.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { FALLBACK_REASONS } from '../../src/model/decision.js';
import type { TestPolicy } from '../support/daemon.js';
import type { Sandbox } from '../support/sandbox.js';
import { writeUserFiles } from './load.js';
import { OUTSIDE, WRITE_WATCHES } from './written.js';

export interface Site {
  failOpen: string;
  failClosed: string;
  /** Each holds the watches for writes, and a directory that no watch covers. */
  filesystems: string[];
  watch: TestPolicy['watch'];
}

/** Every kind of watch shares the ext4, so that the guard's marks lie on the others' files too. */
export function buildSite(box: Sandbox): Site {
  const disk = box.mount('ext4', 'ext4');
  const filesystems = [disk, box.mount('tmpfs', 'tmpfs'), box.overlay('overlay').merged];
  const failOpen = box.mkdir(join(disk, 'fail-open'));
  const failClosed = box.mkdir(join(disk, 'fail-closed'));

  const lower = box.scratch('lower');
  const [tmpfs, ext4] = (['tmpfs', 'ext4'] as const).map((type) =>
    box.mount(type, join(failClosed, type)),
  );
  for (const directory of [lower, tmpfs!, ext4!]) writeUserFiles(directory);
  const volumes = [tmpfs!, ext4!, box.overlay(join(failClosed, 'overlay'), lower).merged];
  volumes.forEach((volume, slot) => symlinkSync(volume, join(failClosed, `volume-${slot}`)));

  for (const top of filesystems) box.mkdir(join(top, OUTSIDE));
  const forWrites = filesystems.flatMap((top) =>
    Object.entries(WRITE_WATCHES).map(([name, watch]) => ({
      path: box.mkdir(join(top, name)),
      ...watch,
    })),
  );
  const fallback = Object.fromEntries(FALLBACK_REASONS.map((reason) => [reason, 'deny']));
  const watch = [{ path: failOpen }, { path: failClosed, fallback }, ...forWrites];
  return { failOpen, failClosed, filesystems, watch };
}
