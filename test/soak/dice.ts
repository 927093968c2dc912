// The choices that the soak's seed decides.
import { createHash } from 'node:crypto';

/** Each stream has its own sequence, so that the seed decides it however the streams interleave. */
export class Dice {
  private readonly draws = new Map<string, number>();

  constructor(private readonly seed: number) {}

  between(stream: string, least: number, most: number): number {
    const draw = this.draws.get(stream) ?? 0;
    this.draws.set(stream, draw + 1);
    const digest = createHash('sha256').update(`${this.seed} ${stream} ${draw}`).digest();
    return least + (digest.readUInt32BE() / 2 ** 32) * (most - least);
  }

  pick<T>(stream: string, choices: readonly T[]): T {
    return choices[Math.floor(this.between(stream, 0, choices.length))]!;
  }
}
