// The thread that files the recent entries once, and ends.
import { parentPort, workerData } from 'node:worker_threads';
import { causeOf } from '../sys/directory.js';
import { fileRecent } from './filing.js';
import type { Limits } from './table.js';

export interface Job {
  path: string;
  limits: Limits;
}

export type Notice = { damage: string } | { failed: string };

function send(notice: Notice): void {
  parentPort?.postMessage(notice);
}

const { path, limits } = workerData as Job;
await fileRecent(path, limits, (damage) => send({ damage })).catch((error: unknown) =>
  send({ failed: causeOf(error) }),
);
