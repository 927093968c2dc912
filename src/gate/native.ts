// The gate's half of the addon.
import { addon } from '../sys/addon.js';
import type { DecisionRules, GateCalls, Prediction, SupposedOpen } from './protocol.js';

export function gateCalls(): GateCalls {
  return addon() as unknown as GateCalls;
}

/** What the gate would do about an open, by the code that answers real ones. */
export function predict(rules: DecisionRules, open: SupposedOpen): Prediction {
  return JSON.parse(gateCalls().predict(rules, open)) as Prediction;
}
