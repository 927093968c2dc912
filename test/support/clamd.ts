// A real clamd whose scans take as long as a test wants, and a scan pool with no daemon round it.
import { createHash } from 'node:crypto';
import { EventEmitter } from 'node:events';
import {
  close,
  mkdtempSync,
  fstatSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import type { PrivateClamd, PrivateClamdOptions } from '../../src/demo/private-clamd.js';
import type { ClamdConf, Policy, ScannerAddress } from '../../src/policy/policy.js';
import type { ScanJob } from '../../src/scan/job.js';
import type { ScannerStatus, SignatureStatus } from '../../src/model/results.js';
import type { Events } from '../../src/model/events.js';
import { ClamdBackend } from '../../src/scan/clamd/backend.js';
import { ScanPool } from '../../src/scan/pool.js';
import { run, until } from './project.js';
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

/** A clamd whose process fangate cannot tell, as if it ran on another host. */
export function startHiddenClamd(box: Sandbox, options: Partial<PrivateClamdOptions> = {}) {
  return startClamd(box, { tcp: true, processName: 'hidden', ...options });
}

/** An unsigned daily database, whose version clamd tells as it does an official one's. */
export async function installDaily(clamd: PrivateClamd, version: number, builtSeconds: number) {
  await clamd.prepare();
  const draft = mkdtempSync(join(clamd.temporaryDirectory, 'daily-'));
  const header = `ClamAV-VDB:01 Jan 2026 00-00 +0000:${version}:1:90:X:X:test:${builtSeconds}`;
  const body = `Daily:0:*:${Buffer.from(`only in daily ${version}`).toString('hex')}\n`;
  const sha256 = createHash('sha256').update(body).digest('hex');
  writeFileSync(join(draft, 'daily.ndb'), body);
  writeFileSync(join(draft, 'daily.info'), `${header}\ndaily.ndb:${body.length}:${sha256}\n`);
  const file = join(draft, 'daily.cud');
  run('tar', '--format=ustar', '-czf', file, '-C', draft, 'daily.info', 'daily.ndb');
  writeFileSync(file, Buffer.concat([Buffer.from(header.padEnd(512)), readFileSync(file)]));
  renameSync(file, join(clamd.databaseDirectory, 'daily.cud'));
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
type PoolOptions = Partial<Omit<Settings, 'clamd'>> & {
  clamd?: Partial<ClamdConf>;
  state?: string;
};

/** It tracks signatures only if it is given a `state` directory. */
export async function startPool(
  box: Sandbox,
  addresses: ScannerAddress[],
  { state, ...overrides }: PoolOptions = {},
) {
  const settings: Settings = {
    ...{ addresses, workers: 10, timeoutMs: 30_000, maxFileSizeBytes: 25 * MIB },
    ...overrides,
    clamd: clamdConf(box.scratch('database'), overrides.clamd),
  };
  const changes: ScannerStatus[] = [];
  const stale: string[] = [];
  const loaded: [now: SignatureStatus, before: SignatureStatus][] = [];
  const events: Events = new EventEmitter();
  events.on('scanner_changed', (changed) => changes.push(changed));
  events.on('verdicts_stale', (_, why) => stale.push(why));
  events.on('signatures_changed', (...change) => loaded.push(change));
  const pool = new ScanPool(events, new ClamdBackend(events, state ?? null), settings);
  box.defer(() => pool.stop());
  await pool.start();
  await until('the first probes', () => changes.length >= addresses.length);
  await pool.signaturesPending();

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
  const signatures = (index = 0) => pool.signatureStatus()[index]!;
  return {
    pool,
    settings,
    changes,
    stale,
    loaded,
    signatures,
    scan,
    scanFile,
    scanner,
    untilState,
  };
}

export const TRANSPORTS = [
  ['the local socket', unix],
  ['TCP', tcp],
] as [string, (clamd: Pick<PrivateClamd, 'socket' | 'port'>) => ScannerAddress][];
