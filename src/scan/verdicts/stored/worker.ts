// The store's thread, where all waiting for its disk is done. What it cannot mend ends it: Node
// then closes its files, which frees the lock, and the store starts another.
import { parentPort } from 'node:worker_threads';
import { getSystemErrorMap } from 'node:util';
import { DamagedError, isDamage } from '../../../sys/sqlite.js';
import { NEARLY_FULL as FULL } from '../../../sys/state-disk.js';
import { Files } from './files.js';
import {
  type Batch,
  type Change,
  type Notice,
  type Reply,
  type Request,
  sliceOf,
  type Written,
} from './protocol.js';
import { Table } from './table.js';

/** Lets the uses of a burst of look-ups share their writes. */
const TIDY_AFTER_MS = 250;

let files: Files;
let table: Table;
let problem: string | null = null;
let tidying: NodeJS.Timeout | undefined;

function send(message: Reply | Notice): void {
  parentPort?.postMessage(message);
}

function report(): void {
  send({ condition: { entries: table.entries, problem } });
}

function causeOf(error: unknown): string {
  const { errno = 0, message } = error as NodeJS.ErrnoException;
  const known = getSystemErrorMap().get(errno);
  return known ? `${known[1]} (${known[0]})` : message;
}

function open(path: string, capacity: number, resumed: boolean): void {
  files = new Files(path);
  const room = files.room();
  if (room !== 'plenty' && !files.hasDatabase()) throw new Error(FULL);
  table = new Table(files.database, capacity);
  if (!resumed && files.isOutdated()) {
    files.removeDatabase();
    throw new Error('it had outdated verdicts that could not be removed, so it starts empty');
  }
  if (room !== 'plenty') problem = FULL;
}

function get(sha256: string): Reply {
  try {
    return table.get(sha256);
  } catch (error) {
    // A block that cannot be read is as lost as one that is garbled.
    throw new DamagedError(causeOf(error));
  }
}

function write({ slices, changes, last }: Batch): Written {
  if (files.areRemoved()) throw new Error('its files have been removed, and are made again');
  const room = files.room();
  const replacing = (): Change[] => changes.filter(([sha256]) => table.has(sha256));
  try {
    if (room === 'none') throw new Error(FULL);
    table.write({ slices, changes: room === 'plenty' ? changes : replacing() });
    if (last) files.setOutdated(false);
    // A batch that changed nothing is no proof that a failing disk has recovered.
    if (problem && problem !== FULL) table.probe();
    problem = room === 'plenty' ? null : FULL;
    return { outdated: [] };
  } catch (error) {
    if (isDamage(error)) throw error;
    problem = causeOf(error);
  }
  const outdated = [...slices, ...replacing().map(([sha256]) => sliceOf(sha256))];
  try {
    if (outdated.length > 0) files.setOutdated(true);
  } catch {
    // Nothing at all can be written. The next batch tries again.
  }
  return { outdated };
}

function tidy(): void {
  tidying = undefined;
  try {
    if (files.room() === 'none' || !table.tidy()) return;
    tidySoon(1);
  } catch (error) {
    if (isDamage(error)) throw error;
    problem = causeOf(error);
  }
  report();
}

function tidySoon(afterMs = TIDY_AFTER_MS): void {
  tidying ??= setTimeout(() => orEnd(tidy), afterMs);
}

function serve(request: Request): void {
  if ('get' in request) {
    send(get(request.get));
    if (table.isUntidy) tidySoon();
    return;
  }
  if ('close' in request) {
    table.close();
    process.exit();
  }
  let reply: Reply = null;
  if ('open' in request) open(request.open, request.capacity, request.resumed);
  else if ('resize' in request) table.capacity = request.resize;
  else reply = write(request.write);
  report();
  send(reply);
  tidySoon();
}

function orEnd(work: () => void): void {
  try {
    work();
  } catch (error) {
    let failed = causeOf(error);
    if (isDamage(error)) {
      failed = `it was damaged (${failed}), and is replaced by an empty one`;
      try {
        files.removeDatabase();
      } catch (removal) {
        failed = `it is damaged, and cannot be removed: ${causeOf(removal)}`;
      }
    }
    send({ failed });
    process.exit();
  }
}

parentPort?.on('message', (request: Request) => orEnd(() => serve(request)));
