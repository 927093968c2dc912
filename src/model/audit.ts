// What is done to the protection itself, and by whom.
import type { Opener } from './decision.js';
import type { Printable } from './printable.js';

/** The process that gave a command. Null for a signal, whose sender is not known, and for a timer. */
export type Asker = Opener | null;

/** One key of the merged policy. A list says what it gained and lost, and any other both values. */
export type PolicyChange = { key: string } & (
  { before: unknown; after: unknown } | { added: unknown[]; removed: unknown[] }
);

/** An entry has left the quarantine. */
export interface QuarantineChange {
  cause: 'restore' | 'delete' | 'max_age' | 'max_size';
  quarantine_id: string;
  /** These four are null for an entry whose record cannot be read. */
  path: Printable | null;
  signature: string | null;
  sha256: string | null;
  size: number | null;
  restored_to?: Printable;
}
