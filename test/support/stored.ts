// Stores of verdicts, filled without the daemon and without a scan.
import { createHash } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { KnownVerdict } from '../../src/model/signatures.js';
import type { Change } from '../../src/scan/verdicts/stored/protocol.js';
import { Table } from '../../src/scan/verdicts/stored/table.js';

const SLAB = 250_000;

export function databaseIn(stateDirectory: string): string {
  return join(stateDirectory, 'verdicts/verdicts.db');
}

export function nthHash(n: number): string {
  return createHash('sha256').update(`stored ${n}`).digest('hex');
}

/** No two are equal, and one in ten is infected. */
export function nthVerdict(n: number): KnownVerdict {
  return {
    set: String(n % 3).repeat(32),
    signature: n % 10 === 9 ? `Stored.Sample-${n}` : null,
    scannedAt: 1_700_000_000_000 + n,
  };
}

/** Adds the first `count` of those above to a store, new or old, that no daemon has open. */
export function fillStore(stateDirectory: string, count: number): void {
  const path = databaseIn(stateDirectory);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  const table = new Table(path, Infinity);
  for (let first = 0; first < count; first += SLAB) {
    const changes: Change[] = [];
    for (let n = first; n < Math.min(first + SLAB, count); n++)
      changes.push([nthHash(n), nthVerdict(n)]);
    // In order, each page is written once.
    table.write({ slices: [], changes: changes.sort(([a], [b]) => (a < b ? -1 : 1)) });
  }
  table.close();
}
