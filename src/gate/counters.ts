// Turns the gate's counters into those that `status` shows.
import type { Counters } from '../model/decision.js';
import type { NativeCounters } from './protocol.js';

export function parseCounters(json: string): Counters {
  const { latency_up_to_us, latency_slower, latency_sum_ns, ...rest } = JSON.parse(
    json,
  ) as NativeCounters;
  const latency = {
    bounds_seconds: Object.keys(latency_up_to_us).map((us) => Number(us) / 1e6),
    counts: [...Object.values(latency_up_to_us), latency_slower],
    sum_seconds: latency_sum_ns / 1e9,
  };
  return { ...rest, latency };
}
