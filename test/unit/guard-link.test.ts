// What a daemon tells the guard, in an order of events that real processes seldom meet.
import { EventEmitter, once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { GuardLink } from '../../src/guard/link.js';
import { guardSocketOf } from '../../src/guard/protocol.js';
import { inspectText } from '../../src/policy/load.js';

async function linked() {
  const home = mkdtempSync(join(tmpdir(), 'fangate-link-'));
  const text = JSON.stringify({
    version: 1,
    watch: [{ path: '/watched', fallback: { stopped: 'deny' } }],
    scanner: { clamd_conf: null, address: '/no/clamd' },
    control: { socket: join(home, 'control') },
  });
  const { policy } = await inspectText('sample', text);
  const gating: boolean[] = [];
  const guard = createServer((socket) => {
    createInterface({ input: socket.unref() }).on('line', (line) => {
      gating.push(JSON.parse(line).gating);
      socket.write('\n');
    });
  });
  await once(guard.listen(guardSocketOf(policy)), 'listening');
  onTestFinished(() => (guard.close(), rmSync(home, { recursive: true })));
  const unmarked = { guardedLanes: () => [], guardedMarked: async () => {} };
  const link = new GuardLink(
    new EventEmitter(),
    {},
    unmarked,
    () => policy,
    () => [],
  );
  await link.sync();
  return { link, gating };
}

test('a daemon takes the watches over at its start, unless its stop has overtaken that', async () => {
  const [going, stopping] = [await linked(), await linked()];
  await stopping.link.leave();
  await Promise.all([going.link.start(), stopping.link.start()]);
  expect([going.gating, stopping.gating]).toEqual([[false, true], [false]]);
});
