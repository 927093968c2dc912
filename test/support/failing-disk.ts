// A read-only ext4 on a loop device, one of whose blocks fails to read for as long as a test wants.
import { randomBytes } from 'node:crypto';
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { marker } from '../../src/demo/samples.js';
import { mountFuse } from './fuse.js';
import { run } from './project.js';
import type { Sandbox } from './sandbox.js';

/** `file` has the marker in the failing block, with `paddingBytes` on either side. */
export function failingDisk(box: Sandbox, paddingBytes: number) {
  const [tree, backing] = [box.scratch('tree'), box.scratch('backing')];
  const padding = () => randomBytes(paddingBytes);
  writeFileSync(join(tree, 'file'), Buffer.concat([padding(), marker(), padding()]));
  const image = join(backing, 'uncached');
  renameSync(
    box.image('ext4', 16 * 2 ** 20, '-b', '4096', '-O', '^has_journal', '-d', tree),
    image,
  );
  const offset = readFileSync(image).indexOf(marker());
  const fuse = mountFuse(box, join(box.aside, 'fuse'), backing);
  const point = box.mountWith('disk', (target) =>
    run('mount', '-o', 'loop,ro', join(fuse.point, 'uncached'), target),
  );
  const control = join(backing, 'fails-at');
  return {
    file: join(point, 'file'),
    fail: () => writeFileSync(control, String(offset)),
    heal: () => rmSync(control),
  };
}
