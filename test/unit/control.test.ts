import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ControlClient } from '../../src/control/client.js';
import type { ControlHandlers } from '../../src/control/protocol.js';
import type { TraceLine } from '../../src/model/results.js';
import { ControlServer, LIMITS } from '../../src/control/server.js';
import { addon } from '../../src/sys/addon.js';
import { withLock } from '../../src/sys/lock.js';
import { until } from '../support/project.js';

const TOP = { since: 'the start', executables: [], users: [], files: [] };
const CLEAN = { verdict: 'clean', signature: null, detail: null } as const;
const SCAN = { command: 'scan', path: btoa('/file') } as const;

let directory: string;
let path: string;
let client: ControlClient;

beforeEach(() => {
  directory = fs.mkdtempSync(join(tmpdir(), 'fangate-control-'));
  path = join(directory, 'control.sock');
  client = new ControlClient(path);
  onTestFinished(() => fs.rmSync(directory, { recursive: true }));
});

function newServer(at = path) {
  const server = new ControlServer(at);
  onTestFinished(() => server.stop());
  return server;
}

async function serving(handlers: Partial<ControlHandlers> = {}) {
  const server = newServer();
  await server.claim();
  server.serve({ top: () => TOP, ...handlers } as ControlHandlers);
  return server;
}

/** Another process that listens on `at`. */
async function listener(at: string) {
  const script = `require('net').createServer().listen({ path: process.argv[1], backlog: 1 }, () => console.log())`;
  const child = spawn(process.execPath, ['-e', script, at], {
    timeout: 50_000,
    killSignal: 'SIGKILL',
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child.stdout, 'data');
  return child;
}

async function leaveStaleSocket(at: string) {
  const child = await listener(at);
  child.kill('SIGKILL');
  await once(child, 'exit');
}

function rawClient() {
  const socket = connect(path).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  return socket;
}

function send(bytes: string | Buffer) {
  const socket = rawClient();
  socket.write(bytes);
  return socket;
}

describe('claiming the socket', () => {
  test('makes the directory and a socket for its owner alone, whatever the umask', async () => {
    const deep = join(directory, 'a/b/control.sock');
    const umask = process.umask(0);
    onTestFinished(() => void process.umask(umask));
    await newServer(deep).claim();
    expect(fs.statSync(deep).mode & 0o777).toBe(0o600);
    expect(fs.statSync(join(directory, 'a/b')).mode & 0o777).toBe(0o755);
    expect(process.umask(umask)).toBe(0);
  });

  test('replaces the socket of a killed daemon, and the lock of one killed as it started', async () => {
    await leaveStaleSocket(path);
    fs.writeFileSync(`${path}.lock`, '');
    await serving();
    expect(await client.ask({ command: 'top' })).toEqual(TOP);
    expect(fs.readdirSync(directory)).toEqual(['control.sock']);
  });

  test.each([
    ['file', () => fs.writeFileSync(path, 'data')],
    ['directory', () => fs.mkdirSync(path)],
    ['link', () => fs.symlinkSync('elsewhere', path)],
  ])('never removes a %s', async (_, make) => {
    make();
    const { ino } = fs.lstatSync(path);
    await expect(newServer().claim()).rejects.toThrow('that is not a socket');
    expect(fs.lstatSync(path).ino).toBe(ino);
    expect(fs.readdirSync(directory)).toEqual(['control.sock']);
  });

  test('refuses a second daemon, whose stop leaves the first alone', async () => {
    await serving();
    const second = newServer();
    await expect(second.claim()).rejects.toThrow(`${path}: another fangate is already running`);
    await second.stop();
    expect(await client.ask({ command: 'top' })).toEqual(TOP);
  });

  test('refuses while the holder is frozen, even once its backlog is full', async () => {
    (await listener(path)).kill('SIGSTOP');
    for (let attempt = 0; attempt < 5; attempt++) {
      await expect(newServer().claim()).rejects.toThrow('already running');
    }
  });

  test('gives a stale socket to exactly one of several that start at once', async () => {
    const stale = join(directory, 'stale');
    await leaveStaleSocket(stale);
    for (let round = 0; round < 15; round++) {
      fs.linkSync(stale, path);
      const rivals = Array.from({ length: 4 }, () => newServer());
      const claims = await Promise.allSettled(rivals.map((rival) => rival.claim()));
      expect(claims.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
      await Promise.all(rivals.map((rival) => rival.stop()));
      expect(fs.readdirSync(directory)).toEqual(['stale']);
    }
  });

  test('waits for a rival that is half-way through replacing a stale socket', async () => {
    await leaveStaleSocket(path);
    const rival = createServer();
    onTestFinished(() => void rival.close());
    const tries = vi.spyOn(addon(), 'tryLock');
    onTestFinished(() => tries.mockRestore());
    let claim!: Promise<unknown>;
    await withLock(`${path}.lock`, 1000, async () => {
      claim = newServer().claim().catch(String);
      await until('the claim to meet the lock', () =>
        tries.mock.results.some(({ value }) => value === false),
      );
      fs.unlinkSync(path);
      await once(rival.listen(path), 'listening');
    });
    expect(await claim).toContain('another fangate is already running');
  });

  test('gives up on a rival that is frozen half-way, and leaves its lock', async () => {
    await withLock(`${path}.lock`, 1000, async () => {
      await expect(newServer().claim()).rejects.toThrow('another fangate is already starting');
      expect(fs.readdirSync(directory)).toEqual(['control.sock.lock']);
      expect(fs.statSync(`${path}.lock`).mode & 0o777).toBe(0o600);
    });
  });

  test('refuses a path that the kernel would cut short', async () => {
    await expect(newServer(join(directory, 'x'.repeat(108))).claim()).rejects.toThrow('too long');
  });

  test('stop leaves a socket that has since been replaced', async () => {
    const first = await serving();
    fs.unlinkSync(path);
    await serving();
    await first.stop();
    expect(await client.ask({ command: 'top' })).toEqual(TOP);
  });
});

describe('requests', () => {
  test('one that comes before the daemon is ready waits for it', async () => {
    const server = newServer();
    await server.claim();
    const answer = client.ask({ command: 'top' });
    // Requests are read in order, so the first is waiting once a later one has been refused.
    await text(send('nonsense\n'));
    server.serve({ top: () => TOP } as unknown as ControlHandlers);
    expect(await answer).toEqual(TOP);
  });

  test('a path arrives as the bytes that were sent', async () => {
    const scan = vi.fn(async () => CLEAN);
    await serving({ scan });
    const name = Buffer.from('/a\n\xff\xfe"\\', 'latin1');
    await client.ask({ command: 'scan', path: name.toString('base64') });
    expect(scan).toHaveBeenCalledWith(name);
  });

  test("a handler's error reaches the client", async () => {
    await serving({ status: () => Promise.reject(new Error('Out of order.')) });
    await expect(client.ask({ command: 'status' })).rejects.toThrow('Out of order.');
  });

  test.each([
    ['\xff\xfe\0', 'not JSON'],
    ['', 'not JSON'],
    ['null', 'does not know'],
    ['[]', 'does not know'],
    ['{"command":"constructor"}', 'does not know'],
    ['{"command":"scan"}', 'absolute path'],
    ['{"command":"trace","path":7}', 'absolute path'],
    [`{"command":"explain","path":"${btoa('relative')}"}`, 'absolute path'],
    [`{"command":"explain","path":"${btoa('/a\0b')}"}`, 'absolute path'],
  ])('the garbled request %j gets an error, and harms nothing', async (line, error) => {
    await serving();
    const reply = await text(send(Buffer.from(`${line}\n`, 'latin1')));
    expect(JSON.parse(reply).error).toContain(error);
    expect(await client.ask({ command: 'top' })).toEqual(TOP);
  });

  test('a line with no end is cut off at the limit', async () => {
    await serving();
    expect(await text(send('x'.repeat(LIMITS.requestBytes + 1)))).toContain('too long');
  });

  test('silent clients are bounded in number and in time', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    await serving();
    const silent = Array.from({ length: LIMITS.clients }, () => text(rawClient()));
    expect(await text(rawClient())).toBe('');
    vi.advanceTimersByTime(LIMITS.clientMs);
    for (const reply of await Promise.all(silent)) expect(reply).toContain('No request came');
    expect(await client.ask({ command: 'top' })).toEqual(TOP);
  });

  test('scans that their clients gave up still count, and leave room for other requests', async () => {
    const stuck: (() => void)[] = [];
    await serving({ scan: () => new Promise((resolve) => stuck.push(() => resolve(CLEAN))) });
    const leavers = Array.from({ length: LIMITS.scans }, () => send(`${JSON.stringify(SCAN)}\n`));
    await until('the scans', () => stuck.length === LIMITS.scans);
    for (const leaver of leavers) leaver.destroy();
    await expect(client.ask(SCAN)).rejects.toThrow('busy');
    expect(await client.ask({ command: 'top' })).toEqual(TOP);

    for (const finish of stuck.splice(0)) finish();
    const later = client.ask(SCAN);
    (await until('a later scan', () => stuck[0]))();
    expect(await later).toEqual(CLEAN);
  });

  test('stop waits for no handler, and tells the client', async () => {
    const status = vi.fn(() => new Promise<never>(() => {}));
    const server = await serving({ status });
    const answer = client.ask({ command: 'status' }).catch((error) => error);
    await until('the request', () => status.mock.calls.length);
    await server.stop();
    expect(await answer).toMatchObject({ kind: 'unresponsive' });
    await expect(client.ask({ command: 'top' })).rejects.toMatchObject({ kind: 'not_running' });
  });
});

describe('trace', () => {
  test('a reader that lags loses lines, learns how many, and ends the trace by leaving', async () => {
    let emit!: (line: TraceLine) => void;
    const stop = vi.fn();
    await serving({ trace: (_, send) => ((emit = send), stop) });
    const lines = await client.trace(null);
    const total = 20_000;
    for (let pid = 0; pid < total; pid++) emit({ time: 'x'.repeat(200), what: 'open', pid });

    let received = 0;
    for await (const line of lines) {
      if (line.what === 'dropped') {
        expect(received + line.count!).toBe(total);
        emit({ time: '', what: 'exec' });
      } else if (line.what === 'exec') break;
      else expect(line.pid).toBe(received++);
    }
    expect(received).toBeLessThan(total / 2);
    await until('the end of the trace', () => stop.mock.calls.length === 1);
  });
});

describe('the client', () => {
  test('gives up on a frozen daemon', async () => {
    (await listener(path)).kill('SIGSTOP');
    await expect(client.ask({ command: 'status' }, 100)).rejects.toThrow(
      'did not answer: nothing came within 0.1 s',
    );
  });

  test('takes a stale socket for a daemon that is not running', async () => {
    await leaveStaleSocket(path);
    await expect(client.ask({ command: 'status' })).rejects.toMatchObject({ kind: 'not_running' });
  });

  test.each(['UNKNOWN COMMAND\n', '{"result":', '{"result":{\n'])(
    'takes the reply %j for no answer',
    async (reply) => {
      const stranger = createServer((peer) => peer.once('data', () => peer.end(reply)));
      onTestFinished(() => void stranger.close());
      await once(stranger.listen(path), 'listening');
      await expect(client.ask({ command: 'top' })).rejects.toMatchObject({ kind: 'unresponsive' });
    },
  );
});
