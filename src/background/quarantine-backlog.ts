// Queues the files that the quarantine cannot take yet: it has no room, or they are in use.
import type { Coverage } from '../coverage/coverage.js';
import { laneKindOf } from '../coverage/kinds.js';
import { type Decision, NOBODY, partsOf } from '../model/decision.js';
import type { Events, FileToQuarantine } from '../model/events.js';
import { NO_NAME, type Raw, toRaw } from '../model/raw.js';
import { addon } from '../sys/addon.js';
import type { Backlogs } from './backlogs.js';
import type { Filesystems } from './filesystems.js';
import { pathBehind } from './held.js';
import type { QueuedFile } from './queued-file.js';
import { SETTLE_MS } from './turns.js';

/** No walk finds these files again, so they may overfill the backlog. */
const MAX_FULLNESS = 1.25;

type Scanned = Omit<FileToQuarantine, 'fd'>;

export interface QuarantineBacklogParts {
  events: Events;
  coverage: Coverage;
  filesystems: Filesystems;
  backlog: Backlogs;
  /** Of the policy in force. */
  epoch(): string;
  changed(): void;
  added(file: QueuedFile): void;
}

export class QuarantineBacklog {
  constructor(private readonly parts: QuarantineBacklogParts) {
    const { events } = parts;
    events.on('quarantine_postponed', (decision, fd) => this.awaitWriters(decision, fd));
    events.on('quarantine_deferred', (decision, file) => this.defer(decision, file));
    events.on('threat', (decision, file) => file && this.beingTaken(decision, file));
    events.on('quarantined', () => parts.changed());
  }

  threatOf(decision: Decision, { handle, size, modifiedNs }: Scanned): QueuedFile {
    const pathless = { ...decision, path: undefined, judgedAt: undefined };
    const epoch = this.parts.epoch();
    const threat = { epoch, decision: pathless, size, modifiedNs: String(modifiedNs) };
    return { ...this.entryFor(decision, handle), byName: true, threat };
  }

  private entryFor({ path, judgedAt, file_id }: Decision, handle: Raw): QueuedFile {
    const { targets, tree } = this.parts.coverage.plan;
    // A file of a subvolume or an overlay has a device that no mount has.
    const { device: own, inode } = partsOf(file_id);
    const device =
      handle !== NO_NAME && targets.has(own) ? own : (tree.mountAt(toRaw(path))?.device ?? own);
    return {
      ...this.parts.filesystems.homeOn(device),
      handle,
      inode,
      judgedAt,
      uses: [{ cause: 'unheard', access: 'write', path: toRaw(path), opener: NOBODY }],
      queuedAt: Date.now(),
    };
  }

  /** With no handle, a replay could not tell a file that was taken from one that has moved. */
  private beingTaken(decision: Decision, file: Scanned): void {
    if (file.handle === NO_NAME) this.parts.changed();
    else this.parts.added(this.threatOf(decision, file));
  }

  private awaitWriters(decision: Decision, fd: number): void {
    const mount = this.parts.coverage.plan.tree.mountAt(toRaw(decision.path));
    if (!mount) return;
    const handle = laneKindOf(mount.type) === 'local' ? addon().handleOf(fd) : NO_NAME;
    const lies = handle === NO_NAME ? pathBehind(fd) : undefined;
    this.add({ ...this.entryFor(decision, handle), lies, afterWriters: true });
  }

  private defer(decision: Decision, file: Scanned): void {
    const { backlog, events } = this.parts;
    if (backlog.fullness < MAX_FULLNESS) return this.add(this.threatOf(decision, file));
    const detail = 'too many files are waiting; it is tried again at its next open';
    events.emit('quarantine_failed', decision, detail);
  }

  private add(file: QueuedFile): void {
    this.parts.backlog.add(file, SETTLE_MS);
    this.parts.added(file);
  }
}
