// `fangate quarantine restore`.
import { realpath } from 'node:fs/promises';
import { posix } from 'node:path';
import { messageOf, printable } from '../../model/printable.js';
import type { Policy } from '../../policy/policy.js';
import { changeOf, type Quarantine } from '../../quarantine/store.js';
import { recordChanges } from '../audit.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { typedBytes } from '../options.js';
import { paint, print, printError, printJson } from '../output.js';
import { adviceOn, caveatsOf } from './advice.js';
import { allowableSignature, outlookOf } from './outlook.js';

export async function restore(
  quarantine: Quarantine,
  prefix: string,
  options: DaemonOptions & { to?: string },
  policy: Policy,
): Promise<number> {
  const to = options.to === undefined ? undefined : await absolute(typedBytes(options.to));
  const { id, record, path, warnings, kept } = await quarantine.restore(prefix, to);
  if (!options.json) {
    print(`Restored ${paint('bold', printable(path))}`);
    for (const warning of warnings) print(paint('yellow', warning));
    if (kept) print(`The entry is kept: "fangate quarantine delete ${id}" removes it.`);
  }
  const change = { ...changeOf('restore', id, record), restored_to: printable(path) };
  await recordChanges(options, [change]);

  const [outlook, caveats] = await Promise.all([
    outlookOf(policy, record, path).catch((error: unknown) => {
      printError(`What the policy will make of the file cannot be told: ${messageOf(error)}`);
      return null;
    }),
    daemonClient(options)
      .then(async (client) => caveatsOf(policy, await client.ask({ command: 'status' })))
      .catch(() => []),
  ]);
  if (options.json) {
    const signature = allowableSignature(record);
    printJson({
      ...{ id, path: printable(path), warnings, kept },
      allow: { sha256: [record.sha256], signatures: signature === null ? [] : [signature] },
      outlook: outlook && { result: outlook.result, cause: outlook.cause, caveats },
    });
  } else if (outlook) {
    const warned = caveats.map((caveat) => paint('yellow', caveat));
    print(['', ...warned, ...adviceOn(outlook, policy, record)].join('\n'));
  }
  return 0;
}

/** By its text alone: resolving links here would follow the ones that restore refuses. */
async function absolute(path: Buffer): Promise<Buffer> {
  const text = path.toString('latin1');
  if (/(^|\/)\.{0,2}$/.test(text)) throw new Error('--to needs the name of a file to create');
  const base = text.startsWith('/') ? '/' : await realpath('.', 'latin1');
  return Buffer.from(posix.resolve(base, text), 'latin1');
}
