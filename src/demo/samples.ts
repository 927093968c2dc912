// Harmless files that a scanner detects. They are assembled at run time, so that no file of this
// package is detected itself.
import { readFileSync } from 'node:fs';

export { eicar } from '../model/eicar.js';

/** Bytes that only the private clamd's database knows. */
export function marker(): Buffer {
  return Buffer.from(['fangate', 'test', 'marker', '7c41e09b5d2a'].join(':'));
}

/** A program that runs and exits 0, and that the private clamd detects. */
export function infectedProgram(): Buffer {
  return Buffer.concat([readFileSync('/bin/true'), marker()]);
}
