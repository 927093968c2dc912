// What these tests share. They reach the program through bin/fangate.js alone.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect } from 'vitest';
import { idleClamd } from '../../support/protect.js';

/** Harmless texts that only the clamd of `fussyClamd` objects to. */
export const FLAGGED = 'Plain words that a signature of this test happens to match.\n';
export const EXCUSED = 'Other plain words, whose signature the policy lets pass.\n';
export const ALLOW = { signatures: ['Released.Excused.UNOFFICIAL'] };

/** Not started yet. */
export async function fussyClamd(box) {
  const clamd = idleClamd(box);
  await clamd.addSignature('Released.Flagged', Buffer.from(FLAGGED));
  await clamd.addSignature('Released.Excused', Buffer.from(EXCUSED));
  return clamd;
}

export async function freeAddress() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return `127.0.0.1:${port}`;
}

/** Expects a command to end with `status`, and gives its output. */
export async function exits(status, running) {
  const { code, stdout, stderr } = await running;
  expect(code, `the exit status after: ${stdout}${stderr}`).toBe(status);
  return stdout;
}

export async function jsonOf(status, running) {
  return JSON.parse(await exits(status, running));
}

/** The complete lines of a text that may still be growing, each parsed as JSON. */
export function jsonLines(text) {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

export function groupBy(items, nameOf) {
  const groups = {};
  for (const item of items) (groups[nameOf(item)] ??= []).push(item);
  return groups;
}

/** A wrapper that runs `steps` and then its arguments, in a mount namespace with an empty /run. */
export function withOwnRun(...steps) {
  const script = ['mount -t tmpfs run /run', ...steps, 'exec "$@"'].join('\n');
  return ['unshare', '--mount', 'sh', '-ec', script, 'sh'];
}
