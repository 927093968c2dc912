// The main job: infected files are denied and clean ones are not, on each filesystem and transport.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox } from '../support/fixtures.js';
import { attempt, crowd, Opener, openerProgram, tryOpen, USER } from '../support/opener.js';
import { clean, protect, suiteClamd } from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const TESTFILES = '/usr/share/clamav-testfiles';
const clamd = suiteClamd();
const box = suiteSandbox();
const samples = readdirSync(TESTFILES).map((name) => join(TESTFILES, name));
/** For each sample that clamdscan finds infected, the signature. */
const found = new Map<string, string>();

beforeAll(() => {
  for (const type of FILESYSTEMS) box.mount(type, type);
  const args = ['--config-file', clamd.confFile, '--fdpass', '--no-summary', ...samples];
  const { stdout } = spawnSync('clamdscan', args, { encoding: 'utf8' });
  for (const [, path, name] of stdout.matchAll(/^(.+): (\S+) FOUND$/gm)) found.set(path!, name!);
  expect(found.size).toBeGreaterThan(30);
});

describe.each(['local', 'tcp'])('over the %s socket', (transport) => {
  let daemon: Daemon;
  beforeAll(async () => {
    const address = transport === 'tcp' ? `tcp://127.0.0.1:${clamd.port}` : clamd.socket;
    daemon = await protect(box, clamd, { scanner: { address } });
  });
  afterAll(() => daemon?.stop());

  describe.each(FILESYSTEMS)('on %s', (type) => {
    const write = (name: string, content: string | Buffer) =>
      box.write(`${type}/${transport}/${name}`, content);

    test('each of clamav-testfiles gets the verdict and the signature that clamdscan gives', async () => {
      const copies = samples.map((sample) => write(basename(sample), readFileSync(sample)));
      const attempts = await crowd('open', copies, { uid: USER });
      expect(attempts.map(({ result }, at) => [samples[at], result])).toEqual(
        samples.map((sample) => [sample, found.has(sample) ? 'EPERM' : 'ok']),
      );
      for (const [sample, signature] of found) {
        const path = copies[samples.indexOf(sample)];
        expect(await daemon.waitForLog({ event: 'detection', path })).toMatchObject({ signature });
      }
    });

    test('a clean file is read whole, and a clean program runs', async () => {
      const file = write('clean', clean().repeat(10_000));
      expect(await attempt('read', file)).toMatchObject({ result: 'ok', value: 680_000 });
      const program = write('false', readFileSync('/bin/false'));
      expect(await attempt('exec', program)).toMatchObject({ result: 'ok', value: 1 });
    });

    test('an infected program does not run', async () => {
      const path = write('program', infectedProgram());
      expect((await attempt('exec', path, { uid: USER })).result).toBe('EPERM');
      expect(await daemon.waitForLog({ event: 'detection', path })).toMatchObject({
        access: 'exec',
        signature: SIGNATURES.program,
      });
    });
  });

  test('an infection at the end of a 12 MiB file is found', async () => {
    const content = Buffer.concat([Buffer.alloc(12 * 2 ** 20, 0x90), eicar()]);
    expect(await tryOpen(box.write(`${transport}/large`, content))).toBe('EPERM');
  });

  test('a detection names the file, the signature and the opener, from the cache too', async () => {
    const path = box.write(`${transport}/eicar`, eicar());
    for (const reason of ['infected', 'cached_infected']) {
      const user = Opener.start(box, { uid: USER });
      expect(await user.open(path)).toBe('EPERM');
      expect(await daemon.waitForLog({ event: 'detection', path, pid: user.pid })).toMatchObject({
        signature: SIGNATURES.eicar,
        decision: 'deny',
        reason,
        access: 'open',
        uid: USER,
        exe: openerProgram(),
      });
    }
  });

  test('the log is all JSON, and nothing fell back', () => {
    expect(daemon.lines((line) => 'unparsed' in line || line.event === 'fallback')).toEqual([]);
  });
});
