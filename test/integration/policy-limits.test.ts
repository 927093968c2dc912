import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { marker } from '../../src/demo/samples.js';
import { inspectText } from '../../src/policy/load.js';
import { testSandbox } from '../support/fixtures.js';
import { startClamd } from '../support/protect.js';

test.each(['MaxFileSize', 'MaxScanSize'])(
  'max_file_size is exactly the largest file that a real clamd reads under %s',
  async (option) => {
    const box = testSandbox();
    const clamd = await startClamd(box, { conf: { [option]: '300K' } });
    const text = `version: 1\nwatch: [{ path: /srv }]\nscanner: { clamd_conf: ${clamd.confFile} }`;
    const { maxFileSizeBytes } = (await inspectText('p', text)).policy.scanner;

    const verdictAt = (bytes: number) => {
      const file = box.write(
        'file',
        Buffer.concat([Buffer.alloc(bytes - marker().length), marker()]),
      );
      const args = ['--config-file', clamd.confFile, '--no-summary', file];
      return spawnSync('clamdscan', args, { encoding: 'utf8', timeout: 30_000 }).stdout;
    };
    expect(verdictAt(maxFileSizeBytes)).toMatch(/ FOUND\n$/);
    expect(verdictAt(maxFileSizeBytes + 1)).toMatch(/: OK\n$/);
  },
);
