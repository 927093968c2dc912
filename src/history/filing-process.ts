// The process that files the recent entries once, and ends. Its argument is a Job, and each line of
// its output a Notice.
import { causeOf } from '../sys/directory.js';
import { fileRecent } from './filing.js';
import type { Limits } from './table.js';

export interface Job {
  path: string;
  limits: Limits;
}

export type Notice = { damage: string } | { failed: string };

function send(notice: Notice): void {
  process.stdout.write(`${JSON.stringify(notice)}\n`);
}

const { path, limits } = JSON.parse(process.argv[2] ?? '') as Job;
await fileRecent(path, limits, (damage) => send({ damage })).catch((error: unknown) =>
  send({ failed: causeOf(error) }),
);
