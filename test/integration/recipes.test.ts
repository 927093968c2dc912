// The shipped notify commands, run by a real daemon. test/system/vm-recipes.ts runs them under systemd.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { collect } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { tryOpen } from '../support/opener.js';
import { PROJECT, until } from '../support/project.js';
import { infected, PATIENTLY, protect, suiteClamd } from '../support/protect.js';
import { HOSTILE_MARKUP, HOSTILE_NAME, NOTICE_SERVER, noticesIn } from '../support/recipes.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();

function feed([program, ...args]: string[], detection: object) {
  const child = spawn(program!, args, { timeout: 50_000 });
  child.stdin.on('error', () => {}).end(JSON.stringify(detection));
  return collect(child).ended;
}

describe('the webhook', () => {
  const RECIPE = join(PROJECT, 'config/recipes/webhook');
  const SECRET = 'only-in-the-file';

  function commandLines(): string[] {
    return readdirSync('/proc').flatMap((pid) => {
      try {
        return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
      } catch {
        return [];
      }
    });
  }

  function urlFile(box: Sandbox, content: string, mode = 0o600): string {
    const file = join(box.scratch(), 'webhook.url');
    writeFileSync(file, content, { mode });
    return file;
  }

  /** Answers with each status in turn, and from then on with the last. 0 is no answer. */
  async function serve(box: Sandbox, ...statuses: number[]) {
    const requests: (Pick<IncomingMessage, 'url' | 'headers'> & { body: string })[] = [];
    const running: string[] = [];
    const server = createServer(async (request, response) => {
      const body = await text(request);
      running.push(...commandLines().filter((line) => /^(curl|\/bin\/bash)\0/.test(line)));
      const status = statuses[requests.length] ?? statuses.at(-1)!;
      requests.push({ url: request.url, headers: request.headers, body });
      if (status) response.writeHead(status).end();
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    box.defer(() => server.close().closeAllConnections());
    const { port } = server.address() as AddressInfo;
    const content = `http://127.0.0.1:${port}/${SECRET}?a=[1]\r\n\nAuthorization: "a\\b" ${SECRET}`;
    return { requests, running, file: urlFile(box, content) };
  }

  const direct = ['env', 'no_proxy=127.0.0.1', RECIPE];

  test('posts the detection, again after a 503, with its secrets on no command line', async () => {
    const box = testSandbox();
    const { requests, running, file } = await serve(box, 503, 204);
    const daemon = await protect(box, clamd, { notify: { command: [...direct, file] } });
    await tryOpen(box.write(HOSTILE_NAME, infected()));
    const { path, signature } = await daemon.waitForLog({ event: 'detection' });
    await expect.poll(() => requests.length, PATIENTLY).toBe(2);
    expect(requests[1]).toMatchObject({
      url: `/${SECRET}?a=[1]`,
      headers: { 'content-type': 'application/json', authorization: `"a\\b" ${SECRET}` },
      body: requests[0]!.body,
    });
    expect(JSON.parse(requests[1]!.body)).toMatchObject({ event: 'detection', path, signature });
    expect(running).toContainEqual(expect.stringMatching(/^curl/));
    expect(running.join()).not.toContain(SECRET);
    expect(daemon.lines({ event: 'notify_failed' })).toEqual([]);
  });

  test('gives up on a server that does not answer, and the log says so', async () => {
    const box = testSandbox();
    const { file } = await serve(box, 0);
    const command = [...direct, '-t', '1', '-n', '2', file];
    const daemon = await protect(box, clamd, { notify: { command } });
    await tryOpen(box.write('infected', infected()));
    const { detail } = await daemon.waitForLog({ event: 'notify_failed' });
    expect(detail).toMatch(/^exited with status 1: Not delivered, after try 2: .*timed out/);
    expect(JSON.stringify(daemon.log)).not.toContain(SECRET);
  });

  test.each([302, 403])('fails at once on a %i', async (status) => {
    const { requests, file } = await serve(testSandbox(), status);
    const { code, stderr } = await feed([...direct, file], {});
    expect([code, requests.length]).toEqual([1, 1]);
    expect(stderr).toContain(`HTTP status ${status}`);
  });

  test('refuses a URL that others can read, and a file with none', async () => {
    const box = testSandbox();
    const { requests, file } = await serve(box, 204);
    const url = readFileSync(file, 'utf8').split('\r')[0]!;
    const foreign = urlFile(box, url);
    chownSync(foreign, 1, 1);
    for (const [given, cause] of [
      [urlFile(box, url, 0o640), "must be root's alone"],
      [foreign, "must be root's alone"],
      [url, 'put the URL in a file'],
      [urlFile(box, ''), 'must begin with an http or https URL'],
      ['/no/such.url', '/no/such.url'],
    ] as const) {
      const { code, stderr } = await feed([...direct, given], {});
      expect([code, stderr]).toEqual([1, expect.stringContaining(cause)]);
    }
    expect(requests).toEqual([]);
  });
});

describe('the desktop notice', () => {
  /** dbus-daemon needs accounts: daemon, bin and sys. */
  const [ANN, BOB, ABSENT] = [1, 2, 3];

  /** The suite has no systemd. This changes user as it would, and refuses what it would expand. */
  const SYSTEMD_RUN = `#!/bin/bash
    [[ $* != *[$%]* ]] || exit 9
    while [[ $1 == --* ]]; do
      case $1 in --uid=*) uid=\${1#*=} ;; --setenv=*) variables+=("\${1#*=}") ;; esac
      shift
    done
    exec setpriv --reuid "$uid" --regid "$uid" --clear-groups env -i "\${variables[@]}" "$@"`;

  async function logIn(box: Sandbox, run: string, uid: number) {
    const home = join(run, 'user', String(uid));
    mkdirSync(home, { recursive: true });
    chownSync(home, uid, uid);
    const address = `unix:path=${home}/bus`;
    const start = async (...command: string[]) => {
      const user = [`--reuid=${uid}`, `--regid=${uid}`, '--clear-groups', '--pdeathsig=KILL'];
      const env = { DBUS_SESSION_BUS_ADDRESS: address };
      const child = spawn('setpriv', [...user, ...command], { env, cwd: '/', timeout: 60_000 });
      const { output, ended } = collect(child);
      box.defer(() => child.kill() && ended);
      await until(command[0]!, () => output.stdout || child.exitCode);
      expect(child.exitCode, output.stderr).toBeNull();
      return output;
    };
    await start('dbus-daemon', '--session', '--print-address', `--address=${address}`);
    const output = await start('/usr/bin/python3', '-c', NOTICE_SERVER);
    return () => noticesIn(output.stdout);
  }

  /** Two users with a desktop, and a command that sees their buses under /run/user. */
  async function desktops(box: Sandbox) {
    const run = box.scratch('run');
    writeFileSync(join(run, 'systemd-run'), SYSTEMD_RUN, { mode: 0o755 });
    const script = 'mount --bind "$0" /run && PATH=/run:$PATH exec "$1"';
    const recipe = join(PROJECT, 'config/recipes/desktop-notice');
    const [ann, bob] = await Promise.all([logIn(box, run, ANN), logIn(box, run, BOB)]);
    return { ann, bob, command: ['unshare', '--mount', 'sh', '-c', script, run, recipe] };
  }

  test("tells the opener alone, and the file's name stays text", async () => {
    const box = testSandbox();
    const { ann, bob, command } = await desktops(box);
    const daemon = await protect(box, clamd, { notify: { command }, on_detect: 'quarantine' });
    await tryOpen(box.write(HOSTILE_NAME, infected(), { uid: BOB }), { uid: ANN });
    const { signature } = await daemon.waitForLog({ event: 'detection' });
    const body = `${box.root}/${HOSTILE_MARKUP}\n${signature}\nIt was moved to the quarantine.`;
    await expect.poll(ann, PATIENTLY).toEqual([{ summary: 'Malware found', body }]);
    expect([bob(), daemon.lines({ event: 'notify_failed' })]).toEqual([[], []]);
  });

  test('follows sudo to who logged in, and otherwise tells nobody else', async () => {
    const { ann, bob, command } = await desktops(testSandbox());
    for (const [path, opener] of Object.entries({
      sweep: { uid: -1 },
      absent: { uid: ABSENT },
      container: { uid: ANN, container: 'web' },
      sudo: { uid: 0, login_uid: ANN },
      own: { uid: BOB, login_uid: ANN },
    })) {
      const detection = {
        event: 'fallback',
        reason: 'oversize',
        decision: 'deny',
        path,
        ...opener,
      };
      expect(await feed(command, detection)).toEqual({ code: 0, stdout: '', stderr: '' });
    }
    const summary = 'A file could not be scanned';
    await expect
      .poll(ann, PATIENTLY)
      .toEqual([{ summary, body: 'sudo\noversize\nIt was blocked.' }]);
    await expect
      .poll(bob, PATIENTLY)
      .toEqual([{ summary, body: 'own\noversize\nIt was blocked.' }]);
  });
});
