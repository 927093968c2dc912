// How soon coverage follows the mount table and the policy's paths, and what waiting for it costs.
import { readFileSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import type { Matches } from '../../src/coverage/places/matching.js';
import { Resolver } from '../../src/coverage/resolver.js';
import { eicar } from '../../src/demo/samples.js';
import { toRaw } from '../../src/model/raw.js';
import { inspectText } from '../../src/policy/load.js';
import { Serial } from '../../src/sys/serial.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { link, msUntil } from '../support/places.js';
import { until } from '../support/project.js';
import { numbered, policyFor, protect, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

test('a filesystem that is mounted later is covered within 200 ms', async () => {
  const box = testSandbox();
  await protect(box, clamd);
  const user = Opener.start(box, { uid: USER });
  for (const type of ['tmpfs', 'ext4', 'overlay'] as const) {
    const point = type === 'overlay' ? box.overlay(type).merged : box.mount(type, type);
    const file = box.write(`${point}/file`, eicar());
    expect(await msUntil(user, file, 'EPERM'), type).toBeLessThanOrEqual(200);
  }
});

test('waiting for a watch path that does not exist leaves the processor idle', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('missing') }] });
  const busyMs = () => {
    const fields = readFileSync(`/proc/${daemon.pid}/stat`, 'utf8').split(') ')[1]!.split(' ');
    return (Number(fields[11]) + Number(fields[12])) * 10;
  };
  const before = busyMs();
  await sleep(2000);
  expect(busyMs() - before).toBeLessThan(200);
});

test('a watch follows a new match, a deploy and a replaced ancestor within 500 ms', async () => {
  const box = testSandbox();
  const staged = (name: string) => dirname(dirname(box.write(`${name}/in/file`, eicar())));
  link(box, 'app/current', staged('releases/0'), USER);
  box.mkdir('home/empty');
  const paths = ['app/current/in', 'home/*/in'].map((name) => box.path(name));
  await protect(box, clamd, { watch: paths.map((path) => ({ path })) });
  const user = Opener.start(box, { uid: USER });
  const move = (from: string, to: string) => renameSync(box.path(from), box.path(to));
  const changes: [reached: string, change: () => unknown][] = [
    ['app/current', () => link(box, 'app/current', staged('releases/1'), USER)],
    [
      'app/current',
      () => (
        rmSync(box.path('app'), { recursive: true }),
        link(box, 'app/current', staged('releases/2'))
      ),
    ],
    [
      'app/current',
      () => (
        link(box, 'next/current', staged('releases/3')),
        move('app', 'old'),
        move('next', 'app')
      ),
    ],
    ['app/current', () => link(box, 'app/current', staged(box.mount('tmpfs', 'releases/4')))],
    ['home/empty', () => staged('home/empty')],
    ['home/new', () => staged('home/new')],
    ['home/renamed', () => move(staged('staging'), 'home/renamed')],
    ['home/mounted', () => staged(box.mount('tmpfs', 'home/mounted'))],
    ['home/again', () => (move('home', 'old-home'), staged('home/again'))],
  ];
  for (const [index, [reached, change]] of changes.entries()) {
    change();
    expect(await msUntil(user, box.path(reached, 'in/file'), 'EPERM'), `${index}`).toBeLessThan(
      500,
    );
  }
});

test('without inotify, and in a directory too busy for it, a change is noticed within a second', async () => {
  const box = testSandbox();
  const watch = [{ path: `${box.mkdir('home')}/*/in` }];
  const { policy } = await inspectText(
    'test',
    JSON.stringify({ version: 1, ...policyFor(box, clamd, { watch }) }),
  );
  for (const maxWatchers of [0, undefined]) {
    let matches: Matches | undefined;
    const rounds = new Serial();
    const changed = () =>
      rounds.runOnce(
        async () => void ([matches] = (await resolver.resolve(policy)).matches.values()),
      );
    const resolver = new Resolver({ changed: () => void changed(), maxWatchers });
    onTestFinished(() => resolver.stop());
    await changed();
    for (const name of numbered(300, String)) box.write(`home/noise${name}`, '');
    await sleep(100);
    const path = toRaw(box.mkdir(`home/${maxWatchers}/in`));
    await until('the match', () => matches?.places.some((each) => each.path === path), 1000);
    expect(matches?.notes).toEqual(
      maxWatchers === 0 ? [expect.stringContaining('max_user_watches')] : [],
    );
  }
});
