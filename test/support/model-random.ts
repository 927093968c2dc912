// The model's seeded choices.
export class Random {
  constructor(private state: number) {}

  below(limit: number): number {
    this.state = (Math.imul(this.state, 1664525) + 1013904223) >>> 0;
    return Math.floor((this.state / 2 ** 32) * limit);
  }

  pick<T>(choices: readonly T[]): T | undefined {
    return choices[this.below(choices.length)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.flatMap(() => left.splice(this.below(left.length), 1));
  }

  /** Capitals, which cannot complete a marker that was cut short. */
  filler(bytes: number): Buffer {
    return Buffer.from(Array.from({ length: bytes }, () => 0x47 + this.below(20)));
  }
}
