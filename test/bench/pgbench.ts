// PostgreSQL with its data directory in the watch, and a new connection for each transaction.
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { createPostgres } from '../support/databases.js';
import { range } from '../support/long-run.js';
import type { Figures } from './figures.js';
import { startFangate, startGate } from './gates.js';
import { output, type Rig } from './rig.js';

const RECHECK = { fangate: 'wait', background: 'background' } as const;

export async function pgbench(rig: Rig, figures: Figures): Promise<void> {
  const host = await rig.another();
  // The size of segment that initdb would choose. The tests' is smaller, and so cheaper to scan.
  const postgres = await createPostgres(host.box, join(host.watched, 'data'), '--wal-segsize=16');
  let stopServer = await postgres.start();
  const sockets = await postgres.sql('SHOW unix_socket_directories');
  await postgres.sql(`CREATE ROLE "${userInfo().username}" SUPERUSER LOGIN`);
  const client = (...args: string[]) => output('pgbench', ['-h', sockets, ...args, 'postgres']);
  await client('--initialize');
  const shutDown = async () => {
    await postgres.sql('CHECKPOINT');
    await stopServer();
  };
  await shutDown();

  const pairs = range(rig.quick ? 1 : 3).flatMap(() => ['none', 'background'] as const);
  for (const subject of [...pairs, 'fangate'] as const) {
    const gate = await (subject === 'none'
      ? startGate(host, 'none')
      : startFangate(host, { recheck: RECHECK[subject], exclude: {} }));
    stopServer = await postgres.start();
    await client('--connect', '--transactions=2');
    const text = await client('--connect', '--no-vacuum', `--time=${rig.quick ? 2 : 6}`);
    const rate = /^tps = ([\d.]+)/m.exec(text)?.[1];
    if (!rate) throw new Error(`pgbench gave no rate: ${text}`);
    figures.add('pgbench', subject, Number(rate));
    await gate.stop();
    await shutDown();
  }
  await host.clamd.stop();
}
