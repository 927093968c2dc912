// `fangate trace`: events and decisions as they happen, until interrupted.
import { once } from 'node:events';
import type { TraceLine } from '../../model/results.js';
import { escapeControls, printable } from '../../model/printable.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { absolutePath } from '../options.js';
import { paint, plural, print, printError, toJson } from '../output.js';

export async function run([word]: string[], options: DaemonOptions): Promise<number> {
  const path = word === undefined ? null : await absolutePath(word);
  const client = await daemonClient(options);
  const lines = await client.trace(path);
  // Tracing needs further marks, and a status comes only once the marks are up to date.
  await client.ask({ command: 'status' });
  const interrupted = new Promise<void>((resolve) => {
    // An error on stdout means that the reader has left.
    process.stdout.once('error', () => resolve());
    for (const signal of ['SIGINT', 'SIGTERM']) {
      process.once(signal, () => (process.stdout.writableLength ? process.exit(0) : resolve()));
    }
  });
  printError(`Tracing ${path ? printable(path) : 'every watch'}. Ctrl-C ends it.`);
  await Promise.race([interrupted, follow(lines, options.json ? toJson : formatTraceLine)]);
  return 0;
}

async function follow(
  lines: AsyncIterable<TraceLine>,
  format: (line: TraceLine) => string,
): Promise<void> {
  for await (const line of lines) {
    // Reading no further makes the daemon drop lines, and count them.
    if (!print(format(line))) await once(process.stdout, 'drain');
  }
  printError('The daemon has stopped.');
}

export function formatTraceLine(line: TraceLine): string {
  const at = new Date(line.time);
  const time = `${at.toTimeString().slice(0, 8)}.${String(at.getMilliseconds()).padStart(3, '0')}`;
  if (line.what === 'dropped') {
    return `${time}  ${paint('yellow', `${plural(line.count ?? 0, 'line')} dropped`)}`;
  }
  const opener = [
    line.pid ? `pid ${line.pid}` : '',
    line.uid !== undefined && line.uid >= 0 ? `uid ${line.uid}` : '',
    line.exe,
  ].filter(Boolean);
  const cells = [
    time,
    line.what.padEnd(8),
    paint(line.decision === 'deny' ? 'red' : 'green', (line.decision ?? '').padEnd(5)),
    (line.reason ?? '').padEnd(15),
    escapeControls(line.path ?? ''),
    line.signature && paint('red', line.signature),
    opener.length > 0 && paint('dim', `(${opener.join(', ')})`),
  ];
  return cells.filter(Boolean).join('  ');
}
