// Hands events and decisions to whoever runs `fangate trace`.
import type { TraceLine } from '../model/results.js';
import type { ChangeMessage, DecisionMessage } from '../gate/protocol.js';
import { isWithin, spell } from '../model/raw.js';

interface Client {
  /** Raw. */
  below: string;
  send: (line: TraceLine) => void;
}

export class Tracer {
  private readonly clients = new Set<Client>();

  /** `wanted` is called when the first client comes and when the last one goes. */
  constructor(private readonly wanted: (tracing: boolean) => void) {}

  add(below: string, send: Client['send']): () => void {
    const client = { below, send };
    if (this.clients.add(client).size === 1) this.wanted(true);
    return () => {
      if (this.clients.delete(client) && this.clients.size === 0) this.wanted(false);
    };
  }

  show(message: DecisionMessage | ChangeMessage): void {
    const { path, opener } = message;
    if (opener.pid === process.pid) return;
    for (const { below, send } of this.clients) {
      if (below !== '/' && !isWithin(path, below)) continue;
      send({
        time: new Date().toISOString(),
        what: message.type === 'change' ? message.kind : message.access,
        path: spell(path),
        pid: opener.pid,
        uid: opener.uid,
        exe: spell(opener.exe),
        ...(message.type === 'decision' && {
          decision: message.decision,
          reason: message.reason,
          ...(message.event === 'detection' && { signature: spell(message.text) }),
        }),
      });
    }
  }
}
