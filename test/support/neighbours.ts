// Runs `doctor` on a host that seems to have other files in /etc and /var/lib.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Finding } from '../../src/doctor/finding.js';
import { execute, FANGATE, inShell } from './commands.js';
import type { Sandbox } from './sandbox.js';

const NONE = { '/etc/exports': '', '/var/lib/nfs/etab': '', '/etc/samba/smb.conf': '' };

/** `prepare` is a script that runs first, in the same mount namespace. */
export async function doctorWith(
  box: Sandbox,
  policyFile: string,
  files: Record<string, string>,
  prepare = '',
): Promise<Finding[]> {
  const layer = box.scratch('layer');
  for (const [path, content] of Object.entries({ ...NONE, ...files })) {
    mkdirSync(dirname(join(layer, path)), { recursive: true });
    writeFileSync(join(layer, path), content);
  }
  const script = `set -e
    for top in /etc /var/lib; do mount -t overlay -o lowerdir=${layer}$top:$top layers $top; done
    ${prepare}
    exec "$@"`;
  const doctor = [...FANGATE, 'doctor', '--json', '--config', policyFile];
  const { code, stdout, stderr } = await execute(box, [
    'unshare',
    '-m',
    ...inShell(script, ...doctor),
  ]);
  if (code !== 0) throw new Error(`doctor exited with ${code}: ${stdout}${stderr}`);
  return (JSON.parse(stdout) as { findings: Finding[] }).findings;
}
