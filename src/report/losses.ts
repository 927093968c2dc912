// Says why the kernel could not open a file for us.
import type { Loss } from '../model/decision.js';

const CAUSES: Record<string, string | undefined> = {
  EAGAIN: 'another process held a write lease on it, as Samba and the NFS server do',
  EACCES: 'its server refused it to root, as NFSv4 does with root_squash',
  EPERM: 'it was refused to root',
  EMFILE: 'fangate had no descriptor left',
};

/** The end of a sentence about one file. */
export function causeOf({ error }: Loss): string {
  return `${CAUSES[error] ?? 'opening it failed'} (${error})`;
}
