import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { eicar } from '../../../src/demo/samples.js';
import {
  execute,
  FANGATE,
  fangateAsUser,
  idlePolicy,
  inShell,
  launch,
} from '../../support/commands.js';
import { Daemon, fangate } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { tryOpen } from '../../support/opener.js';
import { compiled, PROJECT, until } from '../../support/project.js';
import { policyFor, protect, suiteClamd, untilDenied } from '../../support/protect.js';

const clamd = suiteClamd();

describe('the command line', () => {
  test("--version prints the package's version", async () => {
    const { version } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
    expect(await fangate('--version')).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' });
  });

  test('the manual has a row for every command that --help lists', async () => {
    const help = (await fangate('--help')).stdout.split('Commands:')[1]!;
    const commands = [...help.matchAll(/^ {2}(?!help)([a-z-]+)/gm)].map(([, name]) => name);
    const manual = readFileSync(join(PROJECT, 'docs/commands.md'), 'utf8');
    expect(commands).toHaveLength(18);
    for (const name of commands) expect(manual).toMatch(new RegExp(`^\\| \`${name}\\b`, 'm'));
  });

  test.each([
    [['statsu'], 2, 'Did you mean status?'],
    [['scan'], 2, "missing required argument 'path'"],
    [['scan', '--jsno', 'file'], 2, 'Did you mean --json?'],
    [['check', 'policy.yaml'], 2, 'too many arguments'],
    [['check', '--\x1b[2J'], 2, '--\\x1b[2J'],
  ])('the mistake %j exits with %i and says what is wrong', async (args, code, message) => {
    const result = await fangate(...args);
    expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(message) });
  });

  test.each([
    [undefined, 32],
    ['6', 6],
  ])('with UV_THREADPOOL_SIZE=%s the pool has %i threads', async (size, expected) => {
    const box = testSandbox();
    const counter = join(box.aside, 'threads.cjs');
    const count = "require('fs').readdirSync('/proc/self/task').length";
    // Newer releases of Node load modules without the pool, so it may not have started.
    const startPool = "require('fs').stat('/', () => {})";
    writeFileSync(counter, `process.on('exit', () => (${startPool}, console.error(${count})));`);
    const threads = async (UV_THREADPOOL_SIZE?: string) => {
      const env = { UV_THREADPOOL_SIZE, NODE_OPTIONS: `--require ${counter}` };
      return Number((await execute(box, [...FANGATE, '--version'], env)).stderr);
    };
    expect((await threads(size)) - (await threads('1'))).toBe(expected - 1);
  });
});

describe('run', () => {
  test('exits with 2 and the faults when the policy is bad', async () => {
    const box = testSandbox();
    const daemon = Daemon.spawn(box, policyFor(box, clamd, { mode: 'enfroce' }));
    expect((await daemon.waitForExit()).code).toBe(2);
    await until('the fault', () => /policy\.yaml:\d+:\d+: .*enfroce/.test(daemon.stderr));
  });

  test.each([
    ['root', fangateAsUser, /sudo/],
    ['CAP_SYS_ADMIN', () => ['setpriv', '--bounding-set=-sys_admin', ...FANGATE], /SYS_ADMIN/],
    ['fanotify', () => [compiled('no-fanotify'), ...FANGATE], /CONFIG_FANOTIFY/],
  ])('without %s, says so in one sentence with the remedy', async (_, command, remedy) => {
    const box = testSandbox();
    const policy = idlePolicy(box, clamd);
    const { code, stdout, stderr } = await execute(box, [...command(box), 'run', '-c', policy]);
    expect(code).toBe(1);
    expect(stdout).toBe('');
    expect(stderr).toMatch(/^fangate: [^\n]+\n$/);
    expect(stderr).toMatch(remedy);
  });

  test('protects, degraded, while the metrics port is taken, and takes it once it is free', async () => {
    const box = testSandbox();
    const squatter = createServer().listen(0, '127.0.0.1');
    box.defer(() => void squatter.close());
    await once(squatter, 'listening');
    const listen = `127.0.0.1:${(squatter.address() as AddressInfo).port}`;
    const daemon = await protect(box, clamd, { metrics: { listen } });
    expect(await tryOpen(box.write('bad', eicar()))).toBe('EPERM');
    expect(await daemon.status()).toMatchObject({
      state: 'degraded',
      problems: [expect.stringMatching(/metrics\.listen.*EADDRINUSE/)],
    });

    squatter.close();
    await until('protection', async () => (await daemon.status()).state === 'protecting');
    expect(await (await fetch(`http://${listen}/metrics`)).text()).toContain('fangate_degraded 0');
  });

  test('--watch needs no policy file, and the other commands then find the daemon', async () => {
    const box = testSandbox();
    const watches = [box.mkdir('one'), box.mkdir('two')];
    for (const watch of watches) box.checkWatch(watch);
    // Every default path leads to an empty tmpfs that only these processes see.
    const script = `
      for path in /run /var/lib /etc/fangate /etc/clamav /etc/clamd.d; do
        if [ -d $path ]; then mount -n -t tmpfs private $path || exit; fi
      done
      cp ${clamd.confFile} /etc/clamav/clamd.conf && exec "$@"`;
    const run = [...FANGATE, 'run', ...watches.flatMap((watch) => ['--watch', watch])];
    const daemon = launch(box, ['unshare', '-m', ...inShell(script, ...run)]);
    await until('the start', () => /.*"started".*\n/.exec(daemon.output.stdout));
    const { pid } = daemon.child;
    const inner = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
    const beside = (...args: string[]) =>
      execute(box, ['nsenter', '-m', '-t', inner, ...FANGATE, ...args]);

    await until('protection', async () => (await beside('status')).code === 0);
    const status = JSON.parse((await beside('status', '--json')).stdout);
    expect(status).toMatchObject({ policy_file: null, watches: watches.map((path) => ({ path })) });
    expect((await beside('reload')).code).toBe(0);
    for (const watch of watches)
      expect(await tryOpen(box.write(`${watch}/bad`, eicar()))).toBe('EPERM');
    expect(await tryOpen(box.write('three/bad', eicar()))).toBe('ok');
    daemon.child.kill();
    expect((await daemon.ended).code).toBe(0);
  });
});

describe('a second daemon on the same control socket', () => {
  test.each(['running', 'frozen'])(
    'refuses before it marks anything: the first is %s',
    async (state) => {
      const box = testSandbox();
      const first = await protect(box, clamd, { watch: [{ path: box.mount('tmpfs', 'first') }] });
      const watch = [{ path: box.mount('tmpfs', 'second') }];
      const policy = idlePolicy(box, clamd, { watch, control: { socket: first.controlSocket } });
      const calls = join(box.aside, 'calls');
      const strace = [
        'strace',
        '-f',
        '-qq',
        '-y',
        '-e',
        'trace=fanotify_mark,connect',
        '-o',
        calls,
      ];
      const tied = ['setpriv', '--pdeathsig', 'KILL'];

      if (state === 'frozen') first.child.kill('SIGSTOP');
      const second = await execute(box, [...strace, ...tied, ...FANGATE, 'run', '-c', policy]);
      first.child.kill('SIGCONT');
      expect(second.code).toBe(1);
      expect(second.stderr).toContain(`${first.controlSocket}: another fangate is already running`);
      expect(readFileSync(calls, 'utf8')).toContain('connect(');
      // The probe of the kernel's features names no file, and so ends in EBADF.
      expect(readFileSync(calls, 'utf8')).not.toMatch(/FAN_MARK_FILESYSTEM(?!.*EBADF)/);
      expect((await first.status()).pid).toBe(first.pid);
      expect(await tryOpen(box.write('first/bad', eicar()))).toBe('EPERM');
    },
  );

  test('after a crash, exactly one of three that start at once takes over', async () => {
    const box = testSandbox();
    const crashed = await protect(box, clamd);
    await crashed.stop('SIGKILL');
    expect(existsSync(crashed.controlSocket)).toBe(true);
    const policy = policyFor(box, clamd, { control: { socket: crashed.controlSocket } });
    const rivals = [1, 2, 3].map(() => Daemon.spawn(box, policy));
    await until('two refusals', () => rivals.filter(({ exit }) => exit).length >= 2);
    for (const loser of rivals.filter(({ exit }) => exit)) {
      expect((await loser.waitForExit()).code).toBe(1);
    }
    const [winner] = rivals.filter(({ exit }) => !exit);
    expect((await crashed.json<{ pid: number }>('status')).pid).toBe(winner!.pid);
    await untilDenied(box.write('bad', eicar()));
    await winner!.stop();
    expect(existsSync(crashed.controlSocket)).toBe(false);
  });
});
