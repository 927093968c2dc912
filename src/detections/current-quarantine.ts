// The daemon's one store, so that its limits know what is being taken, and both share an inventory.
import type { Policy } from '../policy/policy.js';
import { Quarantine } from '../quarantine/store.js';

let current: Quarantine | undefined;

export function quarantineOf({ quarantine: { directory } }: Policy): Quarantine {
  if (current?.directory !== directory) current = new Quarantine(directory);
  return current;
}
