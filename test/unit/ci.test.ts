// The CI script, in a project whose stages are stand-ins.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { testSandbox } from '../support/fixtures.js';
import { PROJECT } from '../support/project.js';

/** Each stage's program runs `script`, with its own name and its arguments in `$what`. */
function runCi(script: string, ...stages: string[]) {
  const box = testSandbox();
  const standIn = `#!/bin/sh\nwhat="$(basename "$0") $*"\n${script}\n`;
  for (const name of ['bin/npm', '.ci/lts', '.ci/sanitize']) box.write(name, standIn);
  // The real one could starve a stand-in on a busy machine.
  box.write('bin/chrt', '#!/bin/sh\nshift 2\nexec "$@"\n');
  box.write('scripts/setup', '#!/bin/sh\n');
  const ci = box.write('.ci/run', readFileSync(join(PROJECT, '.ci/run')));
  const env = { PATH: `${box.path('bin')}:${process.env['PATH']}` };
  const { status, stdout } = spawnSync(ci, stages, { env, encoding: 'utf8', timeout: 50_000 });
  return { status, stdout, box };
}

test('every stage runs after a failure, and the last lines give each cause', () => {
  const { status, stdout } = runCi(`case $what in
    'sanitize thread') printf ' FAIL  a.test.ts > title\\nAssertionError: boom\\n'; seq 500; exit 1 ;;
    'npm run lint') seq 500; echo 'a.ts: bad'; exit 1 ;;
    *) seq 500 ;;
  esac`);
  expect(status).toBe(1);
  expect(stdout.match(/^\w+ +\d+ s {2}ok$/gm)).toHaveLength(6);
  expect(stdout.split('\n').slice(-45).join('\n')).toMatch(
    /Why lint failed[^]*a.ts: bad\n\n== Why thread failed.*\n FAIL {2}a.test.ts > title\nAssertionError: boom\n\d+\n\d+\n$/,
  );
});

test('a stage that measures time has the machine to itself, and the others share it', () => {
  // Two stages and the spare one, which end only if they meet.
  const { status, box } = runCi(
    `echo "+$2" >> order
    case $what in *soak*) sleep 0.5 ;; *) touch "$1"; until [ -e run -a -e test -a -e thread ]; do sleep 0.05; done ;; esac
    echo "-$2" >> order`,
    ...['lint', 'test', 'thread', 'soak'],
  );
  expect(status).toBe(0);
  expect(readFileSync(box.path('order'), 'utf8')).toMatch(/^\+soak\n-soak\n(\+.*\n){3}(-.*\n){3}$/);
});
