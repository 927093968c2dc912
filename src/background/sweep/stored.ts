// Keeps the sweep that is under way, and the results of the last, in one file of format.ts's kind.
import { access } from 'node:fs/promises';
import type { output } from 'zod/mini';
import type { Events } from '../../model/events.js';
import { codeOf, messageOf, type Printable } from '../../model/printable.js';
import type { Raw } from '../../model/raw.js';
import { UNSWEPT_REASONS } from '../../model/sweep.js';
import { z } from '../../policy/zod.js';
import { causeOf } from '../../sys/directory.js';
import { Serial } from '../../sys/serial.js';
import { decode, encode } from '../format.js';
import { Store } from '../store.js';

const NAME = 'state';
const LOSS_SHOWS_MS = 30_000;

const raw = z.custom<Raw>((value) => typeof value === 'string');
const printable = z.custom<Printable>((value) => typeof value === 'string');
const count = z.int().check(z.nonnegative());
const finds = z.array(z.object({ path: printable, signature: z.string() }));

const totals = {
  files: count,
  infected: count,
  allowlisted: count,
  unscanned_by: z.partialRecord(z.enum(UNSWEPT_REASONS), count),
  unlisted: count,
  problems: z.array(z.string()),
};

const heading = {
  id: z.string(),
  paths: z.array(printable),
  started_at: z.string(),
  expected_files: z.nullable(count),
};

const progress = z.object({
  /** Of all up to `place`. */
  totals: z.object(totals),
  /** Infected files beyond that. They are counted already, since the quarantine may have them. */
  counted: z.array(raw),
  /** The tops of the parts that are done. */
  done: z.array(raw),
  /** In the part that is under way. walker.ts explains the fields. */
  place: z.optional(
    z.object({
      top: raw,
      after: raw,
      rest: z.optional(
        z.object({ from: z.string().check(z.regex(/^-?\d+$/)), name: z.optional(raw) }),
      ),
    }),
  ),
});

const running = z.object({
  ...heading,
  /** None stands for all the watches. */
  roots: z.array(raw),
  finds,
  progress,
});

const STATE = z.object({
  running: z.nullable(running),
  last: z.nullable(
    z.object({
      ...heading,
      ...totals,
      state: z.enum(['finished', 'failed']),
      finished_at: z.string(),
      unscanned: count,
      waiting_for: z.null(),
      finds,
    }),
  ),
  /** The last sweep of all the watches that finished. */
  full: z.nullable(z.object({ timestamp: count, files: count })),
});

export type Progress = output<typeof progress>;
export type Totals = Progress['totals'];
export type StoredSweep = output<typeof running>;
export type State = output<typeof STATE>;

export class StoredSweeps {
  private readonly saves = new Serial();
  private store: Store | undefined;

  constructor(
    private readonly events: Events,
    private readonly path: string,
    private readonly snapshot: () => State,
  ) {}

  /** Never fails. A host that has never swept gets no directory. */
  load(): Promise<State | undefined> {
    return this.saves.run(async () => {
      try {
        await access(`${this.path}/${NAME}`);
        this.store = await Store.open(this.path);
        return decode(STATE, await this.store.read(NAME));
      } catch (error) {
        if (['ENOENT', 'ENOTDIR'].includes(codeOf(error) ?? '')) return undefined;
        const why = this.store && !codeOf(error) ? `its file ${messageOf(error)}` : causeOf(error);
        const sentence = `What ${this.path} holds of earlier sweeps is lost: ${why}.`;
        this.events.emit('trouble', 'sweeps_lost', sentence);
        setTimeout(() => this.events.emit('trouble', 'sweeps_lost', null), LOSS_SHOWS_MS).unref();
        return undefined;
      }
    });
  }

  /** Never fails. */
  save(): Promise<void> {
    return this.saves.runOnce(async () => {
      const state = this.snapshot();
      try {
        this.store ??= await Store.open(this.path);
        await this.store.write(NAME, encode(state));
        await this.store.sync();
        this.events.emit('trouble', 'sweep', null);
      } catch (error) {
        const sentence = `The sweep cannot be kept in ${this.path}: ${causeOf(error)}. It will not outlast a restart.`;
        this.events.emit('trouble', 'sweep', state.running && sentence);
        // Its directory may have been removed, and is then made again.
        await this.store?.close();
        this.store = undefined;
      }
    });
  }
}
