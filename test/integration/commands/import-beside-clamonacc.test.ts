// The real clamonacc, and then a daemon on the imported policy, answer the same opens.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eicar } from '../../../src/demo/samples.js';
import { fangate } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { OTHER_USER, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import { protect, suiteClamd } from '../../support/protect.js';

const clamd = suiteClamd();

test('the imported policy denies what clamonacc denied, and no more', async () => {
  const box = testSandbox();
  const names = ['a/x.iso', 'a/named', 'db/x', 'listed/x', 'lost+found/x'];
  const files = [...names.map((name) => `w/${name}`), 'more/x'].map((name) =>
    box.write(name, eicar()),
  );
  const aside = box.scratch();
  const save = (name: string, lines: string[]) => {
    writeFileSync(join(aside, name), `${lines.join('\n')}\n`);
    return join(aside, name);
  };
  const conf = save('clamd.conf', [
    readFileSync(clamd.confFile, 'utf8'),
    ...[
      `OnAccessIncludePath ${box.path('w')}`,
      'OnAccessPrevention yes',
      'OnAccessCurlTimeout 30000',
    ],
    ...['a/*.iso', 'a/named', 'db'].map((name) => `OnAccessExcludePath ${box.path('w', name)}`),
    ...[`ExcludePath ^${box.path('more')}/`, `OnAccessExcludeUID ${OTHER_USER}`],
  ]);
  const args = [
    ...['-F', '--fdp', '-c', conf, '-W', save('watches', [box.path('more')])],
    `--exclude-list=${save('excluded', [box.path('w/listed'), box.path('w/lost+found')])}`,
  ];
  const answers = () =>
    Promise.all([
      ...files.map((file) => tryOpen(file, { uid: USER })),
      tryOpen(files[0]!, { uid: OTHER_USER }),
    ]);

  // It marks single directories of the sandbox, those of the list last.
  const limit = { timeout: 40_000, killSignal: 'SIGKILL', stdio: 'ignore' } as const;
  const clamonacc = spawn('setpriv', ['--pdeathsig', 'KILL', 'clamonacc', ...args], limit);
  const ended = once(clamonacc, 'exit');
  const before = await until('its marks', async () => (await tryOpen(files.at(-1)!)) === 'EPERM')
    .then(answers)
    .finally(() => clamonacc.kill('SIGKILL'));
  await ended;
  expect(before).toEqual(['EPERM', 'EPERM', 'ok', 'ok', 'ok', 'EPERM', 'ok']);

  const unit = save('a.service', ['[Service]', `ExecStart=/usr/sbin/clamonacc ${args.join(' ')}`]);
  const { stdout } = await fangate('import-clamonacc', '--json', '--unit', unit);
  await protect(box, clamd, JSON.parse(stdout).policy);
  expect(await answers()).toEqual(before);
});
