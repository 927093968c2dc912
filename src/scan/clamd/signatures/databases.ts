// Lists the databases in clamd's directory, and gives each a name that is equal on every host.
import type { BigIntStats } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { codeOf } from '../../../model/printable.js';
import { chunksOf, sha256Of } from '../../../sys/digest.js';
import { withRegularFile } from '../../../sys/regular-file.js';
import { type Located, locate } from './locate.js';

/** What clamd loads. freshclam's own state file, which changes at every check, is not among them. */
export const DATABASE =
  /\.(c[vlu]d|[hm][ds][bu]|[nl]d[bu]|s?fp|[scipgw]?db|[zr]md|cat|crb|cbc|ftm|cfg|ign2?|imp|ioc|yara?|pwdb)$/i;
export const DAILY = /^daily\.c[vlu]d$/;
const SIGNED = /\.c[vl]d$/;
/** `ClamAV-VDB:DATE:VERSION:COUNT:LEVEL:MD5:SIGNATURE:BUILDER:SECONDS` */
const HEADER = /^ClamAV-VDB:[^:]*:(\d+):(\d+):(?:[^:]*:){4}(\d+)/;
const HEADER_BYTES = 512;

export interface Database extends Located {
  name: string;
  /** Differs whenever the content may. */
  stamp: string;
}

export interface Listing {
  directory: Located;
  databases: Database[];
}

export interface Content {
  identity: string;
  /** 0 unless it is the daily database. */
  daily: number;
  /** When it was built or written, in seconds. */
  timestamp: number;
}

/** Without the device, whose number may change at a boot. */
export function stampOf(stats: Pick<BigIntStats, 'ino' | 'size' | 'ctimeNs'>): string {
  return `${stats.ino} ${stats.size} ${stats.ctimeNs}`;
}

export function ifAbsent(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ELOOP') throw error;
}

/** `path` is as a process sees it whose root directory is `root`. */
export async function listDatabases(root: string, path: string): Promise<Listing> {
  const directory = await locate(root, path);
  const databases: Database[] = [];
  for (const name of (await readdir(directory.path)).sort()) {
    const file = DATABASE.test(name) && (await locate(root, name, directory).catch(ifAbsent));
    if (!file || !file.stats.isFile()) continue;
    databases.push({ ...file, name, stamp: stampOf(file.stats) });
  }
  return { directory, databases };
}

async function readContent({ name, path, stats }: Database): Promise<Content> {
  return withRegularFile(Buffer.from(path), async (fd) => {
    for await (const start of chunksOf(fd, HEADER_BYTES)) {
      const [, version, count, built] = HEADER.exec(start.toString('latin1')) ?? [];
      if (!version) break;
      // freshclam leaves one version as .cvd on some hosts and as .cld on others.
      const identity = SIGNED.test(name)
        ? `${name.replace(SIGNED, '')} ${version} ${count} ${built}`
        : `${name} ${await sha256Of(fd)}`;
      return { identity, daily: DAILY.test(name) ? Number(version) : 0, timestamp: Number(built) };
    }
    const timestamp = Number(stats.mtimeMs / 1000n);
    return { identity: `${name} ${await sha256Of(fd)}`, daily: 0, timestamp };
  });
}

/** Reads each database once, for as long as it stays the same. */
export class Contents {
  private read = new Map<string, Content>();

  async of(databases: Database[]): Promise<Content[]> {
    const read = new Map<string, Content>();
    for (const database of databases) {
      const key = `${database.name} ${database.stamp}`;
      read.set(key, this.read.get(key) ?? (await readContent(database)));
    }
    this.read = read;
    return [...read.values()];
  }
}

export function dailyOf(contents: Content[]): number {
  return Math.max(0, ...contents.map(({ daily }) => daily));
}
