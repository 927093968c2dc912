// The store's directory, which one daemon holds at a time. Every call waits for the disk.
import fs from 'node:fs';
import { addon } from '../../../sys/addon.js';
import { isOursAlone, type Room, roomOn } from '../../../sys/state-disk.js';

const DATABASE = 'verdicts.db';
const LOG = `${DATABASE}-wal`;
const JOURNAL = `${DATABASE}-journal`;
/** The directory that the SQLite package makes for a lock, and that a crash leaves behind. */
const PACKAGE_LOCK = `${DATABASE}.lock`;
const LOCK = 'lock';
/** Exists while the database has rows that only the running daemon knows to be outdated. */
const OUTDATED = 'outdated';

export class Files {
  private readonly directory: number;
  private readonly lock: number;

  constructor(path: string) {
    const { O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = fs.constants;
    const found = fs.lstatSync(path, { throwIfNoEntry: false });
    if (found?.isSymbolicLink()) throw new Error('it is a symbolic link');
    if (!found) fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    this.directory = fs.openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    // A forged row would let any file through.
    const stats = fs.fstatSync(this.directory);
    if (!isOursAlone(stats)) throw new Error('users other than root can write there');
    for (const name of [LOCK, DATABASE, LOG, JOURNAL, OUTDATED]) {
      const file = fs.lstatSync(this.at(name), { throwIfNoEntry: false });
      if (file && !file.isFile()) throw new Error(`${name} is not a regular file`);
      if (file && !isOursAlone(file)) throw new Error(`users other than root can write ${name}`);
    }
    if (stats.mode & 0o077) fs.fchmodSync(this.directory, 0o700);
    // Open for writing, so that a read-only filesystem is named as the cause.
    this.lock = fs.openSync(this.at(LOCK), fs.constants.O_RDWR | O_CREAT, 0o600);
    if (!addon().tryLock(this.lock)) throw new Error('another daemon is using it');
    fs.rmSync(this.at(PACKAGE_LOCK), { recursive: true, force: true });
  }

  get database(): string {
    return this.at(DATABASE);
  }

  hasDatabase(): boolean {
    return Boolean(fs.statSync(this.database, { throwIfNoEntry: false })?.size);
  }

  areRemoved(): boolean {
    return fs.fstatSync(this.lock).nlink === 0 || !fs.existsSync(this.database);
  }

  room(): Room {
    return roomOn(fs.statfsSync(this.at('.')));
  }

  isOutdated(): boolean {
    return fs.existsSync(this.at(OUTDATED));
  }

  /** An empty file needs no block, so this works on a full disk. */
  setOutdated(outdated: boolean): void {
    if (outdated === this.isOutdated()) return;
    if (outdated) fs.writeFileSync(this.at(OUTDATED), '', { mode: 0o600 });
    else fs.unlinkSync(this.at(OUTDATED));
  }

  /** SQLite ignores a log that has no database, so a crash in between does no harm. */
  removeDatabase(): void {
    for (const name of [DATABASE, LOG, JOURNAL, PACKAGE_LOCK, OUTDATED])
      fs.rmSync(this.at(name), { recursive: true, force: true });
  }

  /** Whatever is renamed above the directory, this stays in it. */
  private at(name: string): string {
    return `/proc/self/fd/${this.directory}/${name}`;
  }
}
