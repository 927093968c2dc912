// The npm package, installed outside the checkout in each way that docs/install.md gives.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { tryOpen } from '../support/opener.js';
import { PROJECT, run } from '../support/project.js';
import { clean, protect, startClamd } from '../support/protect.js';

const PREBUILT = `prebuilds/linux-${process.arch}/fangate.node`;
const COMPILED = 'native/build/Release/fangate.node';

const work = suiteSandbox();
let tarball: string;

/** As from a user's shell: without what `npm run` has put in our environment. */
async function shell(cwd: string, command: string[], env = {}): Promise<string> {
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_/.test(name));
  const PATH = process.env['PATH']!.replace(/[^:]*node_modules[^:]*:/g, '');
  const { stdout } = await promisify(execFile)(command[0]!, command.slice(1), {
    cwd,
    env: { ...Object.fromEntries(inherited), PATH, NO_COLOR: '1', ...env },
    timeout: 540_000,
  });
  return stdout;
}

async function install(args: string[], env = {}) {
  const prefix = work.scratch('prefix');
  await shell(prefix, ['npm', 'install', '--global', '--prefix', prefix, ...args], env);
  return { command: join(prefix, 'bin/fangate'), home: join(prefix, 'lib/node_modules/fangate') };
}

async function expectToWork(command: string): Promise<void> {
  expect(await shell('/', [command, 'demo'])).toMatch(/EICAR.* denied/);

  const box = testSandbox();
  const [good, bad] = [box.write('good', clean()), box.write('bad', eicar())];
  await protect(box, await startClamd(box), {}, { entry: command });
  expect([await tryOpen(good), await tryOpen(bad)]).toEqual(['ok', 'EPERM']);
}

beforeAll(async () => {
  const printed = await shell(PROJECT, ['npm', 'pack', '--pack-destination', work.aside]);
  tarball = join(work.aside, printed.trim().split('\n').at(-1)!);
});

test('the tarball installs and works with no compiler and no registry', async () => {
  const PATH = work.scratch('bin');
  for (const name of ['node', 'npm', 'sh', 'dirname']) {
    symlinkSync((await shell('/', ['sh', '-c', `command -v ${name}`])).trim(), join(PATH, name));
  }
  const offline = ['--offline', '--cache', work.scratch('cache')];
  const { command, home } = await install([...offline, tarball], { PATH });
  expect(existsSync(join(home, COMPILED))).toBe(false);
  expect(readFileSync(join(home, 'LICENSE'), 'utf8')).toMatch(/^MIT License/);
  await expectToWork(command);
});

test('a tarball whose prebuilt addon does not load is compiled, and works', async () => {
  const unpacked = work.scratch('unpacked');
  run('tar', '-xf', tarball, '-C', unpacked);
  writeFileSync(join(unpacked, 'package', PREBUILT), 'for another machine');
  run('tar', '-czf', `${unpacked}.tgz`, '-C', unpacked, 'package');

  const { command, home } = await install([`${unpacked}.tgz`]);
  expect(existsSync(join(home, COMPILED))).toBe(true);
  await expectToWork(command);
});

test('a git URL installs and works', async () => {
  // A repository of the working tree as it is now, committed or not.
  const repository = work.scratch('repository');
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@localhost'];
  run('git', 'init', '--quiet', repository);
  run('git', '--git-dir', `${repository}/.git`, '--work-tree', PROJECT, 'add', '--all');
  run('git', '-C', repository, ...author, 'commit', '--quiet', '--no-gpg-sign', '-m', 'Snapshot');

  await expectToWork((await install([`git+file://${repository}`])).command);
});
