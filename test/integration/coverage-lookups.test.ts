// What a watch comes to when a look-up fails, meets a limit or awaits an automount.
import * as fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { partsOf } from '../../src/background/sweep/parts.js';
import type { Coverage } from '../../src/coverage/coverage.js';
import { type Resolution, resolveOnce, Resolver } from '../../src/coverage/resolver.js';
import { inspectText } from '../../src/policy/load.js';
import { Serial } from '../../src/sys/serial.js';
import { testSandbox } from '../support/fixtures.js';
import { USER } from '../support/opener.js';
import { numbered, PATIENTLY } from '../support/protect.js';

const faults = vi.hoisted(() => ({ open: '', autofs: '' }));

vi.mock(import('../../src/sys/regular-file.js'), async (original) => {
  const real = await original();
  const openFd: typeof real.openFd = (...args) =>
    faults.open
      ? Promise.reject(Object.assign(new Error(faults.open), { code: faults.open }))
      : real.openFd(...args);
  return { ...real, openFd };
});

vi.mock(import('../../src/coverage/mountinfo.js'), async (original) => {
  const real = await original();
  const readMounts: typeof real.readMounts = (...args) =>
    real
      .readMounts(...args)
      .map((mount) => (mount.point === faults.autofs ? { ...mount, type: 'autofs' } : mount));
  return { ...real, readMounts };
});

async function policyOf(...watch: object[]) {
  return (await inspectText('test', JSON.stringify({ version: 1, watch }))).policy;
}

test('a passing error takes no place from a watch, and the look is soon made again', async () => {
  const box = testSandbox();
  const [literal, first] = [box.mkdir('srv/in'), box.mkdir('home/a/in')];
  const policy = await policyOf({ path: literal }, { path: box.path('home/*/in') });
  box.mkdir('home/b');
  let last: Resolution | undefined;
  const rounds = new Serial();
  const changed = () => rounds.runOnce(async () => void (last = await resolver.resolve(policy)));
  const resolver = new Resolver({ changed: () => void changed() });
  onTestFinished(() => (resolver.stop(), void (faults.open = '')));
  const places = () => last?.plan.watches.flatMap(({ path, problem }) => (problem ? [] : path));
  const problems = () => [...last!.matches.values()].flatMap((each) => each.problems);
  await changed();
  await expect.poll(places, PATIENTLY).toEqual([literal, first]);

  faults.open = 'EMFILE';
  fs.renameSync(literal, `${literal}.away`);
  fs.renameSync(`${literal}.away`, literal);
  const second = box.mkdir('home/b/in');
  await expect.poll(problems, PATIENTLY).toContainEqual(expect.stringContaining('EMFILE'));
  expect(places()).toEqual([literal, first]);

  faults.open = '';
  await expect.poll(places, { timeout: 10_000 }).toEqual([literal, first, second]);
  await expect.poll(problems, PATIENTLY).toEqual([]);
});

test("only so many of a user's links are read, and they crowd out no directory", async () => {
  const box = testSandbox();
  const real = box.mkdir('home/a/real');
  for (const name of numbered(1100, String)) {
    fs.symlinkSync('nowhere', box.path('home/a', name));
    fs.lchownSync(box.path('home/a', name), USER, USER);
  }
  fs.chownSync(box.path('home/a'), USER, USER);
  const { matches } = await resolveOnce(await policyOf({ path: box.path('home/*/*') }));
  const [found] = matches.values();
  expect(found!.notes).toHaveLength(500);
  expect(found).toMatchObject({
    places: [{ path: real }],
    problems: [expect.stringContaining(`${box.path('home/a')} has more than 500 links`)],
  });
});

test('a sweep is not complete while a pattern awaits an automount, unless it is optional', async () => {
  faults.autofs = testSandbox().mount('tmpfs', 'home');
  onTestFinished(() => void (faults.autofs = ''));
  const path = `${faults.autofs}/*`;
  for (const optional of [false, true]) {
    const policy = await policyOf({ path, optional });
    const { plan } = await resolveOnce(policy);
    const coverage = { plan, watches: () => [] } as unknown as Coverage;
    expect(partsOf(coverage, policy, []).problems).toEqual(
      optional ? [] : [`${path} is not mounted.`],
    );
  }
});
