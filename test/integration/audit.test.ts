// What is done to the protection shows, whatever the log level, and a find can be acted on.
import { appendFileSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { marker } from '../../src/demo/samples.js';
import { sha256 } from '../support/content.js';
import { ENTRY } from '../support/daemon.js';
import { execute } from '../support/commands.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import { infected, PATIENTLY, protect, suiteClamd, untilCached } from '../support/protect.js';

const clamd = suiteClamd();
const QUIET = { log: { level: 'error' } };

test('no log level hides a reload that turns the protection off, or who asked for it', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, QUIET);
  const { policy_sha256: before } = await daemon.waitForLog({ event: 'started' });
  daemon.writePolicy({ ...daemon.policy, exclude: { paths: ['**'] } });
  const login = 'echo $$ && echo 4321 >/proc/self/loginuid && exec "$@"';
  const reload = [process.execPath, ENTRY, 'reload', '--config', daemon.policyFile];
  const { stdout } = await execute(box, ['sh', '-c', login, 'sh', ...reload]);

  const status = await daemon.status();
  expect(status).toMatchObject({
    state: 'degraded',
    policy_sha256: expect.stringMatching(/^[0-9a-f]{64}$/),
  });
  expect(status.policy_sha256).not.toBe(before);
  expect(await daemon.waitForLog({ event: 'reloaded' })).toMatchObject({
    policy_sha256: status.policy_sha256,
    changes: [{ key: 'exclude.paths', added: ['**'], removed: [] }],
    msg: expect.stringContaining('exclude.paths gained ["**"]'),
    ...{ via: 'command', by_pid: parseInt(stdout), by_uid: 0, by_login_uid: 4321 },
  });

  daemon.child.kill('SIGHUP');
  expect(await daemon.waitForLog({ via: 'signal' })).toMatchObject({ changes: [] });
  await daemon.stop();
  expect(daemon.log.map(({ event, policy_sha256 }) => [event, policy_sha256])).toEqual([
    ['started', before],
    ...['reloaded', 'reloaded', 'stopped'].map((event) => [event, status.policy_sha256]),
  ]);
});

test('an excluded user whom the host lacks is noted, and is excluded once it has one', async () => {
  const box = testSandbox();
  const users = readFileSync('/etc/passwd', 'utf8');
  const passwd = box.write(`${box.scratch()}/passwd`, users, { mode: 0o644 });
  const wrap = ['unshare', '-m', 'sh', '-c', 'mount --bind "$0" /etc/passwd && exec "$@"', passwd];
  const daemon = await protect(box, clamd, { exclude: { users: ['latecomer'] } }, { wrap });
  const noted = (text: string) =>
    daemon.waitForLog(({ event, msg }) => event === 'policy_note' && String(msg).includes(text));
  await noted('there is no user "latecomer"');
  const file = box.write('file', infected());
  expect(await tryOpen(file, { uid: USER })).toBe('EPERM');
  appendFileSync(passwd, `latecomer:x:${USER}:${USER}::/:/bin/false\n`);
  await noted('has been found');
  expect([await tryOpen(file, { uid: USER }), await tryOpen(file)]).toEqual(['ok', 'EPERM']);
});

describe('a pause', () => {
  test('only monitors, shows as degraded, outlasts a reload, and ends when asked', async () => {
    const box = testSandbox();
    const daemon = await protect(box, clamd, { ...QUIET, on_detect: 'quarantine' });
    const { policy_sha256 } = await daemon.status();
    const file = box.write('file', infected());
    const { paused_until } = await daemon.json<{ paused_until: string }>('pause', '24h');
    await daemon.reload();
    expect(await tryOpen(file)).toBe('ok');
    await daemon.waitForLog({ event: 'detection', path: file, outcome: 'monitored' });
    expect(await daemon.status()).toMatchObject({
      ...{ state: 'degraded', paused_until, policy_sha256 },
      problems: [expect.stringContaining(`Paused until ${paused_until}`)],
    });

    expect(await daemon.json('resume')).toEqual({ was_paused: true, paused_until: null });
    expect(await tryOpen(file)).toBe('EPERM');
    expect(await daemon.status()).toMatchObject({ state: 'protecting', paused_until: null });
    expect(await daemon.cli('resume')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('no pause'),
    });
    expect(daemon.lines(({ event }) => event === 'paused' || event === 'resumed')).toMatchObject([
      { event: 'paused', until: paused_until, by_uid: 0, policy_sha256 },
      { event: 'resumed', cause: 'asked', by_uid: 0, policy_sha256 },
    ]);
  });

  test('ends by itself, and a file that changed meanwhile has lost its verdict', async () => {
    const box = testSandbox();
    const daemon = await protect(box, clamd);
    const opener = Opener.start(box);
    const file = box.write('file', 'x'.repeat(infected().length), { uid: 1 });
    await untilCached(daemon, opener, file);
    await daemon.cli('pause', '1h');
    await opener.must('hold', file);
    await opener.must('map');
    await opener.must('poke', infected());
    await opener.must('unmap');
    await opener.must('close');
    await daemon.cli('pause', '300ms');
    await daemon.waitForLog({ event: 'resumed', cause: 'expired' });
    expect(await opener.open(file)).toBe('EPERM');
  });

  test('is refused beyond a day, and ends with the daemon', async () => {
    const box = testSandbox();
    const daemon = await protect(box, clamd);
    const refusals = await Promise.all(
      ['25h', '10', 'soon'].map((text) => daemon.cli('pause', text)),
    );
    expect(refusals.map(({ code, stderr }) => `${code} ${stderr}`)).toEqual(
      ['the most is 24h', 'has no unit', 'is not a duration'].map((cause) =>
        expect.stringMatching(`^1 .*${cause}`),
      ),
    );
    await daemon.cli('pause', '1h');
    await daemon.stop();
    expect(daemon.lines({ event: 'resumed' })).toMatchObject([{ cause: 'stopping' }]);
    await (await daemon.again()).waitForScanner();
    expect(await tryOpen(box.write('file', infected()))).toBe('EPERM');
  });
});

test.each([
  ['stored verdicts', {}],
  ['none', { cache: { stored: 0 } }],
])('with %s, each detection has the hash that allows it', async (_, policy) => {
  const box = testSandbox();
  const watch = [{ path: box.root, events: ['open', 'write'] }];
  const daemon = await protect(box, clamd, { ...policy, watch });
  const signatures = async () => (await daemon.status()).signatures;
  await expect.poll(signatures, PATIENTLY).toHaveLength(1);
  const signatures_version = (await signatures())[0]!.version;
  const content = infected();
  const file = box.write('upload', content);
  await daemon.waitForLog({ event: 'detection' });
  await untilCached(daemon, Opener.start(box), file);
  await daemon.waitForLog({ reason: 'cached_infected' });

  const found = daemon.lines({ event: 'detection' });
  expect(found[0]).toMatchObject({ outcome: 'upload_caught', decision: 'allow' });
  expect(found.at(-1)).toMatchObject({ outcome: 'denied', decision: 'deny' });
  for (const line of found)
    expect(line).toMatchObject({ sha256: sha256(content), signatures_version });
  await daemon.reload({ ...daemon.policy, allow: { sha256: [found[0]!['sha256']] } });
  expect(await tryOpen(file)).toBe('ok');
  await daemon.waitForLog({ event: 'detection', outcome: 'allowlisted', sha256: sha256(content) });
});

test('a name that holds a signature does not get the history denied', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { state: { directory: box.path('state') } });
  const file = box.write(marker().toString(), infected());
  expect(await tryOpen(file)).toBe('EPERM');
  await expect.poll(async () => (await daemon.cli('history')).stdout, PATIENTLY).toContain(file);
  expect(daemon.lines({ event: 'detection' })).toMatchObject([{ path: file }]);
});
