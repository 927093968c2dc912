// A real clamd whose scans take as long as a test wants, and a scan pool with no daemon round it.
import { EventEmitter } from 'node:events';
import { close, fstatSync, openSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { PrivateClamd, PrivateClamdOptions } from '../../src/demo/private-clamd.js';
import type { ClamdConf, Policy, ScannerAddress } from '../../src/policy/policy.js';
import type { ScanJob } from '../../src/scan/job.js';
import type { ScannerStatus } from '../../src/model/results.js';
import type { Events } from '../../src/model/events.js';
import { ClamdBackend } from '../../src/scan/clamd/backend.js';
import { ScanPool } from '../../src/scan/pool.js';
import { until } from './project.js';
import { startClamd } from './protect.js';
import type { Sandbox } from './sandbox.js';

export const MIB = 2 ** 20;

/** clamd runs VirusEvent before it replies: an infected file holds its thread until `release`. */
export async function startSlowClamd(box: Sandbox, options: Partial<PrivateClamdOptions> = {}) {
  const held = box.scratch('held');
  const script = join(box.scratch('event'), 'hold');
  const wait = `for i in $(seq 600); do [ -e ${held}/$$ ] || exit 0; sleep 0.1; done`;
  writeFileSync(script, `#!/bin/sh\n: > ${held}/$$ && ${wait}\n`, { mode: 0o755 });
  const conf = { VirusEvent: script, ...options.conf };
  const clamd = await startClamd(box, { ...options, conf });
  const release = () => rmSync(held, { recursive: true, force: true });
  box.defer(release);
  const holding = () => readdirSync(held).length;
  const untilHolding = (count: number) => until(`${count} slow scans`, () => holding() >= count);
  return { clamd, release, holding, untilHolding };
}

export function unix({ socket }: { socket: string }): ScannerAddress {
  return { kind: 'unix', text: socket, path: socket };
}

export function tcp({ port }: { port: number }): ScannerAddress {
  return { kind: 'tcp', text: `tcp://127.0.0.1:${port}`, host: '127.0.0.1', port };
}

export function clamdConf(databaseDirectory: string, conf: Partial<ClamdConf> = {}): ClamdConf {
  return {
    ...{ file: null, user: null, uid: null, databaseDirectory, alertExceedsMax: false },
    ...{ selfCheckSeconds: 600, maxThreads: 10, maxFileSizeBytes: 25 * MIB },
    ...{ maxScanSizeBytes: 100 * MIB, streamMaxLengthBytes: 25 * MIB },
    ...conf,
  };
}

type Settings = Policy['scanner'];

export async function startPool(
  box: Sandbox,
  addresses: ScannerAddress[],
  overrides: Partial<Omit<Settings, 'clamd'>> & { clamd?: Partial<ClamdConf> } = {},
) {
  const settings: Settings = {
    ...{ addresses, workers: 10, timeoutMs: 30_000, maxFileSizeBytes: 25 * MIB },
    ...overrides,
    clamd: clamdConf(box.scratch('database'), overrides.clamd),
  };
  const changes: ScannerStatus[] = [];
  const stale: string[] = [];
  const events: Events = new EventEmitter();
  events.on('scanner_changed', (changed) => changes.push(changed));
  events.on('verdicts_stale', (_, why) => stale.push(why));
  const pool = new ScanPool(events, new ClamdBackend(events, box.scratch('state')), settings);
  box.defer(() => pool.stop());
  await pool.start();
  await until('the first probes', () => changes.length >= addresses.length);

  const scanFile = (path: string, job: Partial<ScanJob> = {}) => {
    const fd = openSync(path, 'r');
    const plain = {
      sizeBytes: fstatSync(fd).size,
      uid: 0,
      priority: 'open',
      remote: false,
    } as const;
    return pool.scan({ fd, ...plain, ...job }).finally(() => close(fd, () => {}));
  };
  const files = box.scratch('files');
  let count = 0;
  const scan = (content: string | Buffer, job?: Partial<ScanJob>) => {
    const path = join(files, String(count++));
    writeFileSync(path, content);
    return scanFile(path, job);
  };
  const scanner = (index = 0) => pool.status().scanners[index]!;
  const untilState = (state: ScannerStatus['state'], index = 0) =>
    until(`the scanner to be ${state}`, () => scanner(index).state === state);
  return { pool, settings, changes, stale, scan, scanFile, scanner, untilState };
}

export const TRANSPORTS = [
  ['the local socket', unix],
  ['TCP', tcp],
] as [string, (clamd: Pick<PrivateClamd, 'socket' | 'port'>) => ScannerAddress][];
