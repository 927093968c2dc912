// The commands that wait for a lane's reply. Each ends with a reply of its own type, or an error.
import { constants } from 'node:os';
import type { Reply } from './protocol.js';

export type ReplyOf<Type extends Reply['type']> = Extract<Reply, { type: Type }>;

export class LaneClosedError extends Error {
  constructor(lane: number) {
    super(`lane ${lane} has closed`);
  }
}

/** For a command that a closed lane has no need of. Any other error goes on. */
export function unlessClosed(error: unknown): undefined {
  if (!(error instanceof LaneClosedError)) throw error;
}

/** Node's own getSystemErrorName lacks ESTALE. */
export function nameOf(errno: number): string {
  return (
    Object.entries(constants.errno).find(([, each]) => each === errno)?.[0] ?? `errno ${errno}`
  );
}

interface Waiter {
  lane: number;
  resolve(reply: Reply): void;
  reject(error: Error): void;
}

export class Requests {
  private readonly waiting = new Map<number, Waiter>();
  private last = 0;

  /** `send` gets the request's number. A `failed` reply rejects, with the errno's name. */
  async ask<Type extends Reply['type']>(
    lane: number,
    expected: Type[],
    send: (request: number) => void,
  ): Promise<ReplyOf<Type>> {
    const request = (this.last = (this.last + 1) % 2 ** 31);
    const reply = await new Promise<Reply>((resolve, reject) => {
      send(request);
      this.waiting.set(request, { lane, resolve, reject });
    });
    if (reply.type === 'failed') throw new Error(nameOf(reply.errno));
    if (expected.some((type) => type === reply.type)) return reply as ReplyOf<Type>;
    throw new Error(`the gate replied "${reply.type}" instead of "${expected.join('" or "')}"`);
  }

  /** A reply from a lane that has closed meanwhile finds nobody. */
  settle(reply: Reply): void {
    this.waiting.get(reply.request)?.resolve(reply);
    this.waiting.delete(reply.request);
  }

  failAllOf(lane: number): void {
    for (const [request, waiter] of this.waiting) {
      if (waiter.lane !== lane) continue;
      this.waiting.delete(request);
      waiter.reject(new LaneClosedError(lane));
    }
  }
}
