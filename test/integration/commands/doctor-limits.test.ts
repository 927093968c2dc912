// What doctor says of clamd.conf is held against a real clamd.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { marker } from '../../../src/demo/samples.js';
import { clamdLimitFindings } from '../../../src/doctor/clamd-limits.js';
import type { Finding } from '../../../src/doctor/finding.js';
import { restartFindings } from '../../../src/doctor/restarts.js';
import { inspectText, loadPolicy } from '../../../src/policy/load.js';
import { zipOf } from '../../support/archives.js';
import { MIB } from '../../support/clamd.js';
import { idlePolicy } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { PROJECT, run } from '../../support/project.js';
import { clean, idleClamd, startClamd } from '../../support/protect.js';
import type { Sandbox } from '../../support/sandbox.js';

const optionsOf = (lines: string[]) => Object.fromEntries(lines.map((line) => line.split(' ')));
const DEBIAN = optionsOf([
  ...['MaxScanSize 100M', 'MaxFileSize 25M', 'StreamMaxLength 25M', 'MaxEmbeddedPE 10M'],
  ...['MaxHTMLNormalize 10M', 'MaxHTMLNoTags 2M', 'MaxScriptNormalize 5M', 'MaxZipTypeRcg 1M'],
  ...['PCREMaxFileSize 25M', 'PCREMatchLimit 10000', 'ArchiveBlockEncrypted false'],
]);

const toPaste = (findings: Finding[]) =>
  findings.flatMap(({ check, remedy }) =>
    check === 'clamd.conf' ? remedy!.split('\n').slice(1) : [],
  );
const said = (findings: Finding[]) =>
  findings.map(({ result, message }) => `${result}: ${message}`).join('\n');

async function findingsFor(box: Sandbox, conf: Record<string, string>, policy: string) {
  const file = join(box.scratch(), 'clamd.conf');
  const lines = Object.entries(conf).map((option) => option.join(' '));
  writeFileSync(file, lines.join('\n'));
  const text = policy.replace(/^scanner:$/m, `$&\n  clamd_conf: ${file}`);
  return clamdLimitFindings((await inspectText('p', text)).policy);
}

test("what passes under Debian's limits is named, and is found with the lines that doctor prints", async () => {
  const box = testSandbox();
  const files = [
    zipOf(box, { content: Buffer.concat([Buffer.alloc(30 * MIB), marker()]) }),
    `${'echo filler\n'.repeat(MIB / 2)}Harmless   SCRIPT marker\n`,
    zipOf(box, { content: clean(), password: 'secret' }),
  ].map((content, index) => box.write(`file-${index}`, content));

  async function under(conf: Record<string, string>) {
    const clamd = idleClamd(box, { conf });
    await clamd.prepare();
    // Target 7 is text, once clamd has normalised it.
    const signature = `Script:7:*:${Buffer.from('harmless script marker').toString('hex')}\n`;
    writeFileSync(join(clamd.databaseDirectory, 'script.ndb'), signature);
    await clamd.start();
    const config = idlePolicy(box, clamd, { fallback: { encrypted: 'deny' } });
    const [doctor, scan] = await Promise.all([
      fangate('doctor', '--json', '--config', config),
      fangate('scan', ...files, '--json', '--config', config),
    ]);
    expect(doctor.code).toBe(0);
    const findings: Finding[] = JSON.parse(doctor.stdout).findings;
    const limits = said(findings.filter(({ check }) => check === 'clamd limits'));
    return { limits, lines: toPaste(findings), totals: JSON.parse(scan.stdout).totals };
  }

  const debian = { ...DEBIAN, AlertExceedsMax: 'yes' };
  const before = await under(debian);
  expect(before.totals).toMatchObject({ clean: 3 });
  expect(before.limits).not.toMatch(/^ok/m);
  const silent = Object.keys(DEBIAN).filter((name) => !/^(Stream|Archive)/.test(name));
  for (const name of [...silent, 'AlertEncrypted']) expect(before.limits).toContain(name);

  expect(await under({ ...debian, ...optionsOf(before.lines) })).toMatchObject({
    totals: { clean: 0, infected: 3 },
    limits: expect.stringMatching(/^ok.*$/),
    lines: [],
  });
});

test.each([
  [{}, '25MiB', /AlertExceedsMax yes,.*MaxFileSize 401M/],
  [{ ScanArchive: 'no', ScanPDF: 'false' }, '25MiB', /ScanArchive yes,ScanPDF yes/],
  [{ HeuristicScanPrecedence: 'yes' }, '25MiB', /HeuristicScanPrecedence no/],
  [{ MaxScanSize: '0' }, '25MiB', /MaxScanSize 2046M,MaxFileSize 2047M/],
  [{ MaxScanSize: '25M', MaxFileSize: '25M' }, '25MiB', /MaxScanSize 100M,MaxFileSize 101M/],
  [{ MaxScanSize: '300K', MaxFileSize: '100K' }, '50KiB', /MaxFileSize 2M/],
  [{}, '1GiB', /MaxScanSize 2046M,MaxFileSize 2047M,StreamMaxLength 1024M/],
])('for %j and files of %s, one round of lines is enough', async (conf, size, expected) => {
  const box = testSandbox();
  const policy = `version: 1\nwatch: [{ path: /srv }]\nscanner:\n  max_file_size: ${size}`;
  const lines = toPaste(await findingsFor(box, conf, policy));
  expect(lines.join()).toMatch(expected);
  const mended = { ...conf, ...optionsOf(lines) };
  expect(await findingsFor(box, mended, policy)).toMatchObject([{ result: 'ok' }]);
  await startClamd(box, { conf: mended });
});

test("the upload server's comment has the lines that doctor prints on Debian", async () => {
  const policy = readFileSync(join(PROJECT, 'config/examples/upload-server.yaml'), 'utf8');
  const findings = await findingsFor(testSandbox(), DEBIAN, policy);
  expect(said(findings)).toContain('max_file_size asks for 200MiB');
  expect(policy.match(/(?<=^# {3})\w+ \w+$/gm)!.sort()).toEqual(toPaste(findings).sort());
});

test('a state directory that cannot be written is a warning that gives the cause', async () => {
  const box = testSandbox();
  const about = async (directory: string) => {
    const config = idlePolicy(box, idleClamd(box), {
      state: { directory },
      scanner: { clamd_conf: null },
    });
    return said(await restartFindings(await loadPolicy(config)));
  };
  const disk = box.mount('tmpfs', 'disk');
  expect(await about(join(disk, 'not/yet'))).toMatch(/^ok/);
  const file = box.write('disk/file', 'one page');
  expect(await about(join(file, 'state'))).toMatch(/^warning.*not a directory/);
  run('mount', '-o', 'remount,nr_blocks=1', disk);
  expect(await about(disk)).toMatch(/^warning.*is full/);
  run('mount', '-o', 'remount,ro', disk);
  expect(await about(join(disk, 'state'))).toMatch(/^warning.*read-only/);
});

test('a watch that needs the guard is named until one listens', async () => {
  const box = testSandbox();
  const config = idlePolicy(box, await startClamd(box), { fallback: { stopped: 'deny' } });
  const { code, stdout } = await fangate('doctor', '--config', config);
  expect(code).toBe(0);
  expect(stdout).toMatch(/^warning +guard .*\n +Remedy: .*systemctl start fangate-guard/m);

  const policy = await loadPolicy(config);
  const listener = createServer().listen(`${policy.control.socket}.guard`);
  box.defer(() => listener.close());
  await once(listener, 'listening');
  expect(await restartFindings(policy)).toMatchObject([{}, { check: 'guard', result: 'ok' }]);
});
