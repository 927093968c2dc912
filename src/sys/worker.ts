// Starts a thread of JavaScript, in as little memory as Node allows.
import { Worker } from 'node:worker_threads';

/** `file` lies under dist/, even when this runs from src/: a thread cannot load TypeScript. */
export function startWorker(file: string, workerData?: unknown): Worker {
  return new Worker(new URL(`../../dist/${file}`, import.meta.url), {
    workerData,
    execArgv: [],
    env: { ...process.env, NODE_OPTIONS: '' },
    // Otherwise Node opens the daemon's own two as streams, to pipe these into.
    stdout: true,
    stderr: true,
    resourceLimits: { maxYoungGenerationSizeMb: 1, maxOldGenerationSizeMb: 32 },
  });
}
