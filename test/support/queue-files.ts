// Reads a daemon's stored queue. It needs no vitest.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import type { Checkpoint } from '../../src/background/format.js';
import type { Daemon } from './daemon.js';

export function queueFile(daemon: Daemon, name = 'checkpoint'): string {
  return join(String(daemon.policy.state?.['directory'] ?? daemon.stateDirectory), 'queue', name);
}

export function checkpointOf(daemon: Daemon): Checkpoint {
  return JSON.parse(gunzipSync(readFileSync(queueFile(daemon))).toString());
}
