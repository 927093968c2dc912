// Tells a quarantine that is full from one that has failed.
import { constants } from 'node:os';
import { codeOf } from '../model/printable.js';

export class NoRoomError extends Error {
  override message = 'too little space is left; "fangate quarantine delete" frees some';
}

export function isForLackOfRoom(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (error instanceof NoRoomError || codeOf(error) === 'ENOSPC') return true;
  // Node has no name for EDQUOT.
  return (
    (error as NodeJS.ErrnoException).errno === -constants.errno.EDQUOT ||
    isForLackOfRoom(error.cause)
  );
}
