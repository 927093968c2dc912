// Looks for databases with bounded work. It enters no network or FUSE filesystem: a call that a
// dead server holds cannot be called off, and would keep the command from ending.
import { readdir, readFile, readlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { entriesOf } from '../background/walk.js';
import { isRemote, PSEUDO_TYPES } from '../coverage/kinds.js';
import type { MountTree } from '../coverage/mountinfo.js';
import { codeOf } from '../model/printable.js';
import { bytesOf, fromLatin1, isWithin, latin1Of, type Raw, toRaw } from '../model/raw.js';
import { type Database, databaseAt, suggestsDatabase } from '../quarantine/databases.js';
import { Directory } from '../sys/directory.js';
import { processIds } from '../sys/processes.js';
import { within } from '../sys/within.js';

export interface Limits {
  ms: number;
  names: number;
  databases: number;
}

const SERVER = /^(postgres|postmaster|mysqld|mariadbd|mongod|(redis|valkey)-server)\n$/;
const USUAL_PLACES =
  `postgresql pgsql mysql mongodb mongo redis valkey docker/volumes containers/storage/volumes`
    .split(/\s+/)
    .map((name) => `/var/lib/${name}`)
    .concat('/usr/local/pgsql', '/usr/local/mysql', '/data/db');

/** Where servers work, and where their open files are. It reads only what the kernel remembers. */
async function serverDirectories(): Promise<Set<Raw>> {
  const found = new Set<string>();
  const target = (link: string): Promise<string> => readlink(link, 'latin1').catch(() => '');
  for (const pid of await processIds()) {
    if (!SERVER.test(await readFile(`/proc/${pid}/comm`, 'latin1').catch(() => ''))) continue;
    found.add(await target(`/proc/${pid}/cwd`));
    const fds = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const files = await Promise.all(fds.map((fd) => target(`/proc/${pid}/fd/${fd}`)));
    for (const file of files) found.add(dirname(file));
  }
  return new Set([...found].filter((path) => path.startsWith('/')).map(fromLatin1));
}

/** Follows a link at the end of the path, as to a database that was moved to a larger disk. */
async function destinationOf(path: Raw): Promise<Raw> {
  const { parent, name } = await Directory.holding(bytesOf(path));
  const target = await readlink(parent.at(name), 'latin1').catch(() => latin1Of(path));
  await parent.close();
  return fromLatin1(resolve(dirname(latin1Of(path)), target));
}

export class DatabaseSearch {
  /** By first path. */
  readonly found = new Map<Raw, Database>();
  /** Mount points that were not entered. */
  readonly remote = new Set<Raw>();
  /** Directories that could not be read. */
  readonly unread: Raw[] = [];
  cutShort = false;

  private readonly servers: Raw[];
  private readonly listed = new Map<Raw, Raw[]>();
  private names = 0;

  /** `matters` says whether a path is gated. */
  constructor(
    tree: MountTree,
    private readonly matters: (path: Raw) => boolean,
    private readonly limits: Limits,
  ) {
    this.servers = tree.mounts
      .filter((mount) => isRemote(mount) && !PSEUDO_TYPES.has(mount.type) && tree.isVisible(mount))
      .map(({ point }) => point);
  }

  async run(tops: Raw[]): Promise<void> {
    const ended = await within(
      this.limits.ms,
      this.search(tops).then(() => true),
    );
    if (!ended) this.cutShort = true;
  }

  /** The likeliest places come first, in case a limit is reached. */
  private async search(tops: Raw[]): Promise<void> {
    // Found by a path that may be a container's, so these need not exist here.
    for (const directory of await serverDirectories()) await this.list(directory).catch(() => []);
    for (const place of USUAL_PLACES.map(toRaw)) {
      if (this.serverOf(place)) continue;
      const top = await destinationOf(place).catch(() => place);
      await this.walk([top], 3, () => undefined);
    }
    await this.walk(tops, Infinity, (directory) => this.unread.push(directory));
  }

  /** Level by level, since databases seldom lie deep. */
  private async walk(tops: Raw[], depth: number, failed: (directory: Raw) => void): Promise<void> {
    const seen = new Set<Raw>();
    for (let level = tops; level.length > 0 && depth-- >= 0;) {
      const below: Raw[][] = [];
      for (const directory of level) {
        if (this.cutShort) return;
        if (seen.has(directory)) continue;
        seen.add(directory);
        below.push(
          await this.list(directory).catch(
            (error: unknown) => (isGone(error) || failed(directory), []),
          ),
        );
      }
      level = below.flat();
    }
  }

  /** Notes the databases among a directory's files, and gives its subdirectories. */
  private async list(directory: Raw): Promise<Raw[]> {
    if (!this.isOpen(directory)) return [];
    const known = this.listed.get(directory);
    if (known) return known;
    const below: Raw[] = [];
    for await (const batch of entriesOf(directory)) {
      for (const { kind, path } of batch) {
        if (++this.names > this.limits.names) this.cutShort = true;
        if (this.cutShort) return [];
        if (kind === 'directory') below.push(path);
        else if (kind === 'file' && suggestsDatabase(path) && this.isOpen(path))
          await this.examine(path);
      }
    }
    this.listed.set(directory, below);
    return below;
  }

  private async examine(file: Raw): Promise<void> {
    const database = await databaseAt(file);
    if (!database || this.cutShort || this.found.has(database.paths[0])) return;
    if (this.found.size >= this.limits.databases) this.cutShort = true;
    else this.found.set(database.paths[0], database);
  }

  /** Whether there is anything left to learn there, and it is safe to look. */
  private isOpen(path: Raw): boolean {
    if (this.cutShort || !this.matters(path)) return false;
    const server = this.serverOf(path);
    if (server) this.remote.add(server);
    return !server && ![...this.found.values()].some(({ paths }) => isWithin(path, paths[0]));
  }

  private serverOf(path: Raw): Raw | undefined {
    return this.servers.find((point) => isWithin(path, point));
  }
}

function isGone(error: unknown): boolean {
  return codeOf((error as Error).cause ?? error) === 'ENOENT';
}
