// A crowd at the gate gets its answers, and costs nobody else. These take both cores.
import { readFileSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, OTHER_USER, tally, USER } from '../support/opener.js';
import { stateOf, until, untilStopped } from '../support/project.js';
import { clean, decisions, numbered, protect, startClamd, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();
const DENY = { timeout: 'deny', error: 'deny', overload: 'deny', oversize: 'deny' };
const LONG = { timeout: 240_000 };

test('3,000 openers on a frozen clamd are all denied, and the daemon lives', LONG, async () => {
  const box = testSandbox();
  const files = numbered(3000, (index) => box.write(`${index}`, eicar()));
  const frozen = await startClamd(box);
  const daemon = await protect(box, frozen, { fallback: DENY, scanner: { timeout: '5s' } });
  frozen.freeze();
  expect(tally(await crowd('open', files, { uid: USER }))).toEqual({ EPERM: 3000 });
  expect((await daemon.status()).pid).toBe(daemon.pid);
});

test(
  'a log above the size limit can always be appended to, beside 200 busy openers',
  LONG,
  async () => {
    const box = testSandbox();
    const files = numbered(200, (index) => box.write(`${index}`, clean(), { uid: USER }));
    const log = box.write('log', '', { uid: OTHER_USER });
    truncateSync(log, 32 * 2 ** 20);
    // With no express group, the busy openers share the appender's.
    const daemon = await protect(box, clamd, {
      fallback: { oversize: 'deny' },
      cache: { kernel: false },
    });
    const busy = Opener.start(box, { uid: USER });
    void busy.crowd('open', files, 200, 20_000).catch(() => {});
    await until('the crowd', async () => (await decisions(daemon))['cached_clean allow'] > 2000);
    const writer = Opener.start(box, { uid: OTHER_USER });
    const appends = await Promise.all(numbered(920, () => writer.try('append', log, 'a line\n')));
    await busy.stop();
    expect(tally(appends)).toEqual({ ok: 920 });
  },
);

test(
  'an open outside the watch does not wait behind 2,000 that open seen files',
  LONG,
  async () => {
    const box = testSandbox();
    const files = numbered(100, (index) => box.write(`w/${index}`, clean(), { uid: USER }));
    const others = numbered(20, (index) => box.write(`out/${index}/file`, clean()));
    const daemon = await protect(box, clamd, { watch: [{ path: box.path('w') }] });
    await crowd('open', files, { processes: 1, repeat: 100 });
    // The crowd shares the daemon's scheduling group, or it would not outrun the gate. The
    // bystander has its own, so that it is timed waiting for the gate and not for a processor.
    const bystander = Opener.start(box, { wrap: ['setsid'] });
    const busy = Opener.start(box, { uid: USER });
    void busy.crowd('open', files, 2000, 5000).catch(() => {});
    await until('the crowd', async () => (await daemon.status()).kernel_queue > 1000, 120_000);
    // Each is the first in its directory, and so does raise an event.
    const waits = await Promise.all(others.map((file) => bystander.must('open', file)));
    await busy.stop();
    expect(Math.max(...waits.map(({ ms }) => ms))).toBeLessThan(1000);
  },
);

test('opens of a seen file do not wake those who wait for a scan', async () => {
  const box = testSandbox();
  const seen = box.write('seen', clean(), { uid: USER });
  const frozen = await startClamd(box);
  const daemon = await protect(box, frozen);
  const user = Opener.start(box, { uid: USER });
  await user.must('open', seen);
  frozen.freeze();
  const waiters = numbered(10, () => Opener.start(box));
  const waits = waiters.map((waiter, index) => waiter.open(box.write(`new${index}`, eicar())));
  await until('ten waiters', async () => (await daemon.status()).counters.held_descriptors === 20);
  const wakings = () =>
    Number(
      /^voluntary_ctxt_switches:\s*(\d+)/m.exec(
        readFileSync(`/proc/${waiters[0].pid}/status`, 'utf8'),
      )[1],
    );
  const before = wakings();
  expect(tally(await user.crowd('open', [seen], 1, 2000))).toEqual({ ok: 2000 });
  expect(wakings() - before).toBeLessThan(20);
  expect((await decisions(daemon))['cached_clean allow']).toBe(2000);

  // The short cut ends with the verdict.
  await user.must('hold-write', seen);
  await user.must('write-held', eicar());
  await user.must('close');
  const reopened = user.open(seen);
  await until('a scan', async () => (await daemon.status()).counters.held_descriptors === 22);
  frozen.thaw();
  expect(await Promise.all([reopened, ...waits])).toEqual(Array(11).fill('EPERM'));
});

test("status shows when the kernel's queue backs up", async () => {
  const box = testSandbox();
  const file = box.write('file', clean(), { uid: USER });
  const daemon = await protect(box, clamd);
  expect(await daemon.status()).toMatchObject({ state: 'protecting', kernel_queue: 0 });
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  const opener = Opener.start(box, { uid: USER });
  const opens = opener.crowd('open', [file], 600);
  await until('600 to wait', () => {
    const children = readFileSync(`/proc/${opener.pid}/task/${opener.pid}/children`, 'utf8');
    return children.split(' ').filter((pid) => stateOf(pid) === 'D').length === 600;
  });
  daemon.child.kill('SIGCONT');
  expect(tally(await opens)).toEqual({ ok: 600 });
  expect(await daemon.status()).toMatchObject({
    state: 'degraded',
    kernel_queue: expect.closeTo(600, -2),
    problems: [expect.stringMatching(/queue backed up to \d+ openers/)],
  });
});
