// Zip files, made at run time.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './project.js';
import type { Sandbox } from './sandbox.js';

type Member = { content: string | Buffer; password?: string };

/** The members stand in the order given. */
export function zipOf(box: Sandbox, ...members: Member[]): Buffer {
  const directory = box.scratch('zip');
  const archive = join(directory, 'archive.zip');
  for (const [index, { content, password }] of members.entries()) {
    const member = join(directory, `member-${index}`);
    writeFileSync(member, content);
    run('zip', '--quiet', '--junk-paths', ...(password ? ['-P', password] : []), archive, member);
  }
  return readFileSync(archive);
}
