// The clock that all of the soak's processes share.

export interface Span {
  start: number;
  end: number;
}

/** CLOCK_MONOTONIC, as in openers.c. */
export function nowMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export function overlaps(one: Span, other: Span): boolean {
  return one.end >= other.start && one.start <= other.end;
}
