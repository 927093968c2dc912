import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import type { Explanation, Top, TraceLine } from '../../../src/model/results.js';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar, infectedProgram } from '../../../src/demo/samples.js';
import {
  execute,
  FANGATE,
  fangateAsUser,
  idlePolicy,
  inShell,
  launch,
} from '../../support/commands.js';
import { Daemon, ENTRY, fangate } from '../../support/daemon.js';
import { suiteSandbox, testSandbox } from '../../support/fixtures.js';
import { Opener, openerProgram, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import {
  allDecisions,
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
  test('tells what the daemon knows', async () => {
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

    for (const [name, facts] of [
      ['w/a.log', { excluded_by: '**/*.log' }],
      ['w/calm/bad', { watch: watch[1] }],
      ['outside', { watch: null }],
    ] as const) {
      expect(await explain(box.write(name, eicar()))).toMatchObject(facts);
    }
    expect(await explain(box.path('w/none'))).toMatchObject({ exists: false, source: 'daemon' });
  });

  describe('names the answer and the reason that an open then gets', () => {
    const box = suiteSandbox();
    const oversize = Buffer.alloc(2 ** 20 + 1);
    const SCANNED = [
      ['enforce/clean', 'clean allow', 'cached_clean allow', clean()],
      ['enforce/infected', 'infected deny', 'cached_infected deny', eicar()],
      ['enforce/allow-listed', 'allowlisted allow', 'allowlisted allow', infectedProgram()],
      ['monitor/clean', 'monitor allow', 'cached_clean allow', clean()],
      ['monitor/infected', 'monitor allow', 'cached_infected allow', eicar()],
      ['monitor/allow-listed', 'monitor allow', 'allowlisted allow', infectedProgram()],
    ] as const;
    const UNSCANNED = [
      ['enforce/excluded.log', 'excluded allow', eicar()],
      ['enforce/oversize', 'oversize deny', oversize],
      ['enforce/empty', 'empty allow', ''],
      ['monitor/excluded.log', 'excluded allow', eicar()],
      ['monitor/oversize', 'oversize allow', oversize],
      ['monitor/empty', 'empty allow', ''],
      ['outside', 'out_of_scope allow', eicar()],
    ] as const;
    let daemon: Daemon;
    beforeAll(async () => {
      // Before the start: monitor mode takes a slow writer for a reader, and has its file scanned.
      for (const [name, , , content] of SCANNED) box.write(name, content, { uid: USER });
      for (const [name, , content] of UNSCANNED) box.write(name, content, { uid: USER });
      daemon = await protect(box, clamd, {
        watch: [{ path: box.mkdir('enforce') }, { path: box.mkdir('monitor'), mode: 'monitor' }],
        exclude: { paths: ['**/*.log'] },
        allow: { signatures: [SIGNATURES.program] },
        scanner: { max_file_size: '1MiB' },
        fallback: { oversize: 'deny' },
        // So that the kernel hides no open from the counters.
        cache: { kernel: false },
      });
    });

    const explain = (file: string) => daemon.json<Explanation>('explain', file);

    /** Makes one open, and names the counters that it moves. Monitor mode counts it afterwards. */
    async function countedOpen(file: string) {
      const before = await allDecisions(daemon);
      const result = await tryOpen(file);
      const got = await until('a count', async () => {
        const after = await allDecisions(daemon);
        const changed = Object.keys(after).filter((name) => after[name] !== before[name]);
        return changed.length > 0 && changed;
      });
      return { result, got };
    }

    /** Holds a real open to what explain said just before it. Gives `REASON DECISION`. */
    async function openAsExplained(file: string): Promise<string> {
      const { decision, reason } = (await explain(file)).open;
      const { result, got } = await countedOpen(file);
      const verdicts = ['clean allow', 'infected deny', 'allowlisted allow'];
      expect(got).toEqual([
        expect.toBeOneOf(decision === 'scan' ? verdicts : [`${reason} ${decision}`]),
      ]);
      expect(result).toBe(got[0]!.endsWith('deny') ? 'EPERM' : 'ok');
      return got[0]!;
    }

    test.each(SCANNED)('%s: %s, and then %s', async (name, first, later) => {
      const file = box.path(name);
      expect(await openAsExplained(file)).toBe(first);
      await until('a cached verdict', async () => {
        await countedOpen(file);
        return (await explain(file)).cached;
      });
      expect(await openAsExplained(file)).toBe(later);
    });

    test.each(UNSCANNED)('%s: %s', async (name, outcome) => {
      expect(await openAsExplained(box.path(name))).toBe(outcome);
    });
  });

  test("knows that no fallback denies the daemon's own Node, as the gate does", async () => {
    const box = testSandbox();
    const [node, twin] = ['node', 'twin'].map((name) =>
      box.write(name, readFileSync(process.execPath)),
    );
    const policy = idlePolicy(box, clamd, {
      scanner: { max_file_size: '1MiB' },
      fallback: { oversize: 'deny' },
    });
    const explain = async (file: string) => {
      const { stdout } = await execute(box, [
        node!,
        ENTRY,
        'explain',
        file,
        '--json',
        '-c',
        policy,
      ]);
      return JSON.parse(stdout).open;
    };
    expect(await explain(twin!)).toEqual({ decision: 'deny', reason: 'oversize' });
    expect(await explain(node!)).toEqual({ decision: 'allow', reason: 'oversize' });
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
