import { once } from 'node:events';
import { statSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import type { Explanation, Top, TraceLine } from '../../../src/control/protocol.js';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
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
import { Opener, openerProgram, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import {
  clean,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  untilCached,
} from '../../support/protect.js';

const clamd = suiteClamd();

describe('status', () => {
  test("exits with 0, and shows coverage, the scanner, decisions and the kernel's marks", async () => {
    const box = testSandbox();
    box.mount('tmpfs', 'in\x1b[2Jner');
    const daemon = await protect(box, clamd);
    await tryOpen(box.write('bad', eicar()));
    const { code, stdout } = await daemon.cli('status');
    expect(code).toBe(0);
    expect(stdout).toMatch(/^fangate \S+: protecting\n/);
    expect(stdout).toMatch(/tmpfs on \S+\/in\\x1b\[2Jner +covered/);
    expect(stdout).toMatch(/clamd\.sock +up .*ClamAV/);
    expect(stdout).toMatch(/^ +infected +0 +1$/m);
    expect(stdout).not.toContain('\x1b');

    const { watches, marks } = await daemon.status();
    const devices = watches[0]!.filesystems.map(({ device }) => device);
    expect(devices).toHaveLength(2);
    expect(new Set(marks.map(({ device }) => device))).toEqual(new Set(devices));
    for (const device of devices) expect(stdout.split('Kernel')[1]).toContain(device);
  });

  test('exits with 1, and names each cause, while degraded', async () => {
    const box = testSandbox();
    const daemon = await Daemon.start(box, { watch: [{ path: box.path('later') }] });
    const { code, stdout } = await daemon.cli('status');
    expect(code).toBe(1);
    expect(stdout).toMatch(/: degraded\n/);
    expect(stdout).toMatch(/problem .*later/);
    expect(stdout).toMatch(/no-clamd\.sock +down/);
  });

  test('exits with 3 when no daemon runs, and top, trace and reload with 1', async () => {
    const config = ['--config', idlePolicy(testSandbox(), clamd)];
    const { code, stdout } = await fangate('status', '--json', ...config);
    expect([code, JSON.parse(stdout).state]).toEqual([3, 'not_running']);
    for (const command of ['top', 'trace', 'reload']) {
      const stderr = expect.stringMatching(/^fangate: The daemon is not running .*\n$/);
      expect(await fangate(command, ...config)).toEqual({ code: 1, stdout: '', stderr });
    }
  });

  test('gives up on a frozen daemon, and does not call it stopped', async () => {
    const daemon = await protect(testSandbox(), clamd);
    daemon.child.kill('SIGSTOP');
    const { code, stdout } = await daemon.cli('status', '--json');
    expect([code, JSON.parse(stdout).state]).toEqual([1, 'unresponsive']);
  });

  test('is for root alone', async () => {
    const box = testSandbox();
    const daemon = await protect(box, clamd);
    expect(statSync(daemon.controlSocket)).toMatchObject({ uid: 0, mode: 0o140600 });
    const result = await execute(box, [...fangateAsUser(box), 'status', '-c', daemon.policyFile]);
    expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(/Only root .* sudo/) });
  });

  test('answers, as the gate does, beside silent and garbled clients', async () => {
    const box = testSandbox();
    const daemon = await protect(box, clamd);
    for (const bytes of ['', '{"command":', '\0\n', 'x'.repeat(2 ** 20), '{"command":"trace"}\n']) {
      const client = connect(daemon.controlSocket).on('error', () => {});
      box.defer(() => client.destroy());
      client.write(bytes);
    }
    expect((await daemon.cli('status')).code).toBe(0);
    expect(await tryOpen(box.write('bad', eicar()))).toBe('EPERM');
  });

  test('colours a terminal, unless NO_COLOR is set', async () => {
    const box = testSandbox();
    const status = [...FANGATE, 'status', '-c', idlePolicy(box, clamd)].map((word) => `'${word}'`);
    const onTerminal = async (NO_COLOR?: string) => {
      const command = ['script', '-qec', status.join(' '), '/dev/null'];
      return (await execute(box, command, { NO_COLOR, TERM: 'xterm' })).stdout;
    };
    expect(await onTerminal()).toContain('\x1b[31mThe daemon is not running');
    expect(await onTerminal('1')).toMatch(/^The daemon is not running/);
  });
});

describe('explain', () => {
  test('tells what the daemon knows, and an open then gets just that', async () => {
    const box = testSandbox();
    const watch = [{ path: box.mkdir('w') }, { path: box.mkdir('w/calm'), mode: 'monitor' }];
    const daemon = await protect(box, clamd, { watch, exclude: { paths: ['**/*.log'] } });
    const explain = (file: string) => daemon.json<Explanation>('explain', file);
    const bad = box.write('w/bad', eicar(), { uid: USER });
    expect(await explain(bad)).toMatchObject({ cached: null, open: { decision: 'scan' } });
    await untilCached(daemon, Opener.start(box), bad);
    const { stdout } = await daemon.cli('explain', bad);
    expect(stdout).toContain(`infected (${SIGNATURES.eicar})`);
    expect(stdout).toMatch(/an open +denied: /);

    for (const [name, reason, facts] of [
      ['w/a.log', 'excluded', { excluded_by: '**/*.log' }],
      ['w/calm/bad', 'monitor', { watch: watch[1] }],
      ['outside', 'out_of_scope', { watch: null }],
    ] as const) {
      const file = box.write(name, eicar());
      expect(await explain(file)).toMatchObject({ ...facts, open: { decision: 'allow', reason } });
      expect(await tryOpen(file)).toBe('ok');
    }
    expect(await explain(box.path('w/none'))).toMatchObject({ exists: false, source: 'daemon' });
  });

  test('answers from the policy when no daemon runs, for a relative name that is not UTF-8', async () => {
    const box = testSandbox();
    const script = `cd ${box.root} && echo text > $'a\\xff\\n' && "$@" $'a\\xff\\n'`;
    const explain = [...FANGATE, 'explain', '--json', '-c', idlePolicy(box, clamd)];
    const { code, stdout, stderr } = await execute(box, inShell(script, ...explain));
    expect(code).toBe(0);
    expect(stderr).toContain('not running');
    expect(JSON.parse(stdout)).toMatchObject({
      ...{ path: `${box.root}/a\\xff\\x0a`, exists: true, source: 'policy' },
      ...{ watch: { path: box.root }, open: { decision: 'scan' } },
    });
  });
});

test('top charges each scan to its program, its user and its file', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  const user = Opener.start(box, { uid: USER });
  const files = numbered(3, (index) => box.write(`file${index}`, clean()));
  for (const file of files) await user.must('open', file);
  const top = await daemon.json<Top>('top');
  const cost = { scans: 3, bytes: 3 * clean().length };
  expect(top.executables).toMatchObject([{ name: openerProgram(), ...cost }]);
  expect(top.users).toMatchObject([{ name: expect.stringContaining(`${USER}`), ...cost }]);
  expect(top.files.map(({ name }) => name).sort()).toEqual(files);
  expect((await daemon.cli('top')).stdout).toMatch(/\d m?s +3 +204 B +\S+opener\n/);
});

describe('trace', () => {
  async function tracing(...args: string[]) {
    const box = testSandbox();
    const daemon = await protect(box, clamd);
    const words = args.map((arg) => (arg.startsWith('-') ? arg : box.mkdir(arg)));
    const trace = launch(box, [...FANGATE, 'trace', ...words, '-c', daemon.policyFile]);
    await until('the trace', () => trace.output.stderr.includes('Tracing'));
    return { box, daemon, trace };
  }

  test('shows opens, execs, writes, creates, moves and deletes below its path', async () => {
    const { box, trace } = await tracing('in', '--json');
    const lines = (): TraceLine[] =>
      trace.output.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
    const user = Opener.start(box, { uid: USER });
    const [bad, moved] = [box.path('in/bad'), box.path('in/moved')];
    await user.must('open', box.write('inn', clean()));
    await user.must('write', bad, eicar());
    await user.must('chmod', bad, 0o755);
    await user.try('open', bad);
    await user.try('exec', bad);
    await user.must('rename', bad, moved);
    await user.must('unlink', moved);

    const denied = { path: bad, decision: 'deny', uid: USER, signature: SIGNATURES.eicar };
    const expected = [
      ...['open', 'exec'].map((what) => ({ what, ...denied })),
      ...['create', 'write', 'move_out'].map((what) => ({ what, path: bad })),
      ...['move_in', 'delete'].map((what) => ({ what, path: moved })),
    ];
    await expect
      .poll(lines, PATIENTLY)
      .toEqual(expect.arrayContaining(expected.map((line) => expect.objectContaining(line))));
    expect(trace.output.stdout).not.toContain(box.path('inn'));
    trace.child.kill('SIGINT');
    expect((await trace.ended).code).toBe(0);
  });

  test('keeps a file name on its line, and ends with the daemon', async () => {
    const { box, daemon, trace } = await tracing();
    await tryOpen(box.write('two\nlines', eicar()));
    await until('the line', () =>
      /open +deny +infected +\S+two\\x0alines/.test(trace.output.stdout),
    );
    await daemon.stop();
    expect(await trace.ended).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('stopped'),
    });
  });

  test('ends quietly when its reader leaves', async () => {
    const { box, trace } = await tracing();
    trace.child.stdout.destroy();
    await tryOpen(box.write('bad', eicar()));
    expect(await trace.ended).toMatchObject({ code: 0, stderr: expect.stringMatching(/^.*\n$/) });
  });
});

test('metrics.listen serves what the daemon has decided', async () => {
  const box = testSandbox();
  const spare = createServer().listen(0, '127.0.0.1');
  await once(spare, 'listening');
  const listen = `127.0.0.1:${(spare.address() as AddressInfo).port}`;
  await once(spare.close(), 'close');
  await protect(box, clamd, { metrics: { listen } });
  expect(await tryOpen(box.write('bad', eicar()))).toBe('EPERM');
  const page = await (await fetch(`http://${listen}/metrics`)).text();
  expect(page).toMatch(/^fangate_decisions_total\{(?=.*reason="infected")(?=.*"deny").*\} 1$/m);
  expect(page).toMatch(/^fangate_decision_seconds_bucket\{le="\+Inf"\} [1-9]/m);
});
