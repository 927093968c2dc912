// Exclusions follow root's symbolic links and nobody else's, and a watch that they empty is degraded.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, openerProgram, tryOpen, USER } from '../support/opener.js';
import { link, rootsDirectory, watchOf } from '../support/places.js';
import { PATIENTLY, protect, suiteClamd, untilDenied } from '../support/protect.js';

const clamd = suiteClamd();

test("exclusions follow root's links, as those change, and explain names them as written", async () => {
  const box = testSandbox();
  const at = (name: string) => box.path('host', name);
  const infected = (name: string) => box.write(at(name), eicar());
  const [cached, moved, own, later] = [
    'var/home/a/.cache/file',
    'disk/b/.cache/file',
    'var/home/a/file.iso',
    'new/home/a/.cache/file',
  ].map(infected) as [string, string, string, string];
  for (const name of ['', 'var/home']) rootsDirectory(box, at(name));
  link(box, at('home'), 'var/home');
  link(box, at('var/home/b'), '../../disk/b');
  const [everywhere, here] = [at('home/*/.cache'), at('home/**/*.iso')];
  const daemon = await protect(box, clamd, {
    watch: [{ path: at(''), exclude: { paths: [here] } }],
    exclude: { paths: [everywhere] },
  });
  for (const [file, excluded_by] of [
    [cached, everywhere],
    [moved, everywhere],
    [own, here],
  ] as const) {
    expect(await tryOpen(file)).toBe('ok');
    expect(await daemon.json('explain', file)).toMatchObject({ excluded_by });
  }
  expect([await tryOpen(infected('var/home/a/file')), await tryOpen(later)]).toEqual([
    'EPERM',
    'EPERM',
  ]);

  link(box, at('home'), 'new/home');
  for (const file of [cached, moved, own]) await untilDenied(file);
  await expect.poll(() => tryOpen(later), PATIENTLY).toBe('ok');
});

test('no exclusion spreads through a link that a user can change, or to names like its target', async () => {
  const box = testSandbox();
  const file = box.write('srv/uploads/file', eicar());
  const links = [
    link(box, `${rootsDirectory(box, 'srv/roots')}/users-link`, '../uploads', USER),
    link(box, 'srv/open-to-all/roots-link', '../uploads'),
    link(box, 'srv/roots/to-a-star', box.mkdir('srv/up*')),
  ];
  link(box, 'srv/a/.cache', '../uploads', USER);
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.path('srv') }],
    exclude: { paths: [...links, box.path('srv/*/.cache')] },
  });
  expect(await tryOpen(file)).toBe('EPERM');
  expect(await watchOf(daemon)).toMatchObject({
    covered: true,
    notes: links.map((each) =>
      expect.stringContaining(`does not follow the symbolic link ${each},`),
    ),
  });
});

test.each(['the policy', 'a watch'])(
  'a program that %s excludes is followed through its link, and its former self while that runs',
  async (scope) => {
    const box = testSandbox();
    const [old, next] = ['1', '2'].map((version) =>
      box.write(`opt/${version}/backup`, readFileSync(openerProgram())),
    ) as [string, string];
    link(box, 'opt/current', '1');
    const exclude = { executables: [box.path('opt/current/backup')] };
    const path = box.mkdir('data');
    await protect(
      box,
      clamd,
      scope === 'a watch' ? { watch: [{ path, exclude }] } : { watch: [{ path }], exclude },
    );
    const file = box.write('data/file', eicar());
    const running = Opener.start(box, { program: old });
    expect([await running.open(file), await tryOpen(file, { program: next })]).toEqual([
      'ok',
      'EPERM',
    ]);

    link(box, 'opt/current', '2');
    await expect.poll(() => tryOpen(file, { program: next }), PATIENTLY).toBe('ok');
    // Long enough for a target that nobody ran to have been dropped.
    for (const until = Date.now() + 500; Date.now() < until;)
      expect(await running.open(file)).toBe('ok');
    await running.stop();
    await expect
      .poll(() => tryOpen(file, { program: old }), { ...PATIENTLY, interval: 300 })
      .toBe('EPERM');
  },
);

test('a watch that its exclusions empty is degraded, by a sentence that names the pattern', async () => {
  const box = testSandbox();
  const at = (name: string) => box.path('host', name);
  const file = box.write(at('srv/up/file'), eicar());
  for (const name of ['a', 'b']) box.mkdir(at(`home/${name}/in`));
  link(box, `${rootsDirectory(box, 'host')}/alias`, 'srv');
  const [literal, homes] = [at('srv/up'), at('home/*/in')];
  const daemon = await protect(box, clamd, { watch: [{ path: literal }] });
  const emptied = (path: string, ...patterns: string[]) =>
    `The watch ${path} protects nothing: all of it is excluded by "${patterns.join('" and "')}" in exclude.paths.`;
  const problemsWith = async (paths: string[], watch: object[]) => {
    await daemon.reload({
      ...daemon.policy,
      watch: watch as { path: string }[],
      exclude: { paths },
    });
    return (await daemon.status()).problems;
  };

  for (const pattern of ['**', '/*']) {
    expect(await problemsWith([pattern], [{ path: literal }])).toEqual([emptied(literal, pattern)]);
    expect(await tryOpen(file)).toBe('ok');
  }
  // Each watch has its own, so that one reload tries them all.
  const whole = ['/**', '**/*', '**/up*', ...['srv', 'srv/*', 'alias', 'alias/**/?*'].map(at)];
  const partial = ['**/*.*', ...['srv/*/*/*', 'srv/*/?', 'srv/u', 'srv/*/f*'].map(at)];
  const watches = [...whole, ...partial].map((pattern, index) => ({
    path: box.mkdir(at(`srv/up${index}`)),
    exclude: { paths: [pattern] },
  }));
  const itself = [literal, box.write(at('single'), 'text')].map((path) => ({
    path,
    exclude: { paths: [path] },
  }));
  expect(await problemsWith([], [...watches, ...itself])).toEqual(
    [...watches.slice(0, whole.length), ...itself].map(({ path, exclude }) =>
      emptied(path, ...exclude.paths),
    ),
  );

  const each = [at('home/a'), at('home/b/in')];
  expect(await problemsWith([each[0]!], [{ path: homes }])).toEqual([]);
  expect(await problemsWith(each, [{ path: homes }])).toEqual([emptied(homes, ...each)]);
  const optional = [homes, at('none/*')].map((path) => ({ path, optional: true }));
  expect(await problemsWith([...each, at('none')], optional)).toEqual([
    emptied(at('none/*'), at('none')),
  ]);
});
