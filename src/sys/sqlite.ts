// The embedded database. Every call waits for the disk, so the daemon's event loop never loads this.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import type * as Sqlite from 'node-sqlite3-wasm';

// An import would have Node parse the package a second time, for its names.
export const sqlite = createRequire(import.meta.url)('node-sqlite3-wasm') as typeof Sqlite;

export class DamagedError extends Error {}

/** Whether the database's content is at fault, and not its disk. The package gives no codes. */
export function isDamage(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (error instanceof sqlite.SQLite3Error)
    return !/disk I\/O|disk is full|to open|not open|is locked/.test(error.message);
  return error instanceof DamagedError || error.name === 'RuntimeError';
}

export function pragma(database: Sqlite.Database, name: string): number {
  return Number(database.get(`PRAGMA ${name}`)?.[name]);
}

/**
 * Runs `work` without the package's lock, which is a directory and cannot be turned off. With it a
 * reader shuts out writers, even after its death, and a connection takes its own lock for another's
 * and so never rolls back the journal of a crash.
 */
export function withoutPackageLock<T>(work: () => T): T {
  const { mkdirSync } = fs;
  fs.mkdirSync = () => undefined;
  try {
    return work();
  } finally {
    fs.mkdirSync = mkdirSync;
  }
}
