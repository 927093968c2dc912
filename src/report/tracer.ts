// Hands changes and decisions to whoever runs `fangate trace`.
import type { Change, Decision } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { printable } from '../model/printable.js';
import { isWithin, type Raw, spell, toRaw } from '../model/raw.js';
import type { TraceLine } from '../model/results.js';

interface Client {
  /** Null for everything, files whose path is unknown included. */
  below: Raw | null;
  send: (line: TraceLine) => void;
}

export class Tracer {
  private readonly clients = new Set<Client>();

  constructor(private readonly events: Events) {
    events.on('change', (change) => this.clients.size > 0 && this.showChange(change));
    events.on('decision', (decision) => this.clients.size > 0 && this.showDecision(decision));
  }

  /** Sends what happens at or below `path`, until the returned function is called. */
  add(path: Buffer | null, send: Client['send']): () => void {
    const client = { below: path && path.length > 1 ? toRaw(path) : null, send };
    if (this.clients.add(client).size === 1) this.events.emit('tracing', true);
    return () => {
      if (this.clients.delete(client) && this.clients.size === 0)
        this.events.emit('tracing', false);
    };
  }

  private showChange({ kind, path, opener: { pid, uid, exe } }: Change): void {
    this.show(path, { what: kind, path: spell(path), pid, uid, exe: spell(exe) });
  }

  private showDecision({ access, path, opener, decision, reason, signature }: Decision): void {
    const { pid, uid, exe } = opener;
    const found = signature && { signature: printable(Buffer.from(signature)) };
    this.show(toRaw(path), {
      what: access,
      path: printable(path),
      pid,
      uid,
      exe,
      decision,
      reason,
      ...found,
    });
  }

  private show(path: Raw, line: Omit<TraceLine, 'time'>): void {
    if (line.pid === process.pid) return;
    const time = new Date().toISOString();
    for (const { below, send } of this.clients) {
      if (below === null || isWithin(path, below)) send({ time, ...line });
    }
  }
}
