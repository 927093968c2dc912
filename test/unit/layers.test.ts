// The lint check that keeps imports pointing down.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { testSandbox } from '../support/fixtures.js';
import { PROJECT } from '../support/project.js';

function check(files: Record<string, string>) {
  const box = testSandbox();
  for (const [name, text] of Object.entries(files)) box.write(name, text);
  const script = join(PROJECT, 'scripts/check-layers.js');
  const { status, stderr } = spawnSync(process.execPath, [script, box.root], { encoding: 'utf8' });
  return { status, faults: stderr.split('\n').filter(Boolean) };
}

const SOUND = {
  'src/cli/a.ts': "import '../scan/pool.js'; import 'yaml';",
  'src/scan/clamd/a.ts': "import '../pool.js';",
  'native/gate/a.h': '#include <sys/file.h>\n#include "sys/a.h"',
};

test('imports that point down pass', () => {
  expect(check(SOUND)).toEqual({ status: 0, faults: [] });
});

test('each import that points up, goes round or reaches a back end is named', () => {
  const { status, faults } = check({
    ...SOUND,
    'native/sys/b.cc': '#include "gate/a.h"',
    'src/gate/a.ts': "import type { B } from './b.js';",
    'src/gate/b.ts': "await import('./a.js');",
    'src/misc/a.ts': '',
    'src/model/a.ts': "export type { A } from '../sys/a.js';",
    'src/scan/queue.ts': "import './clamd/a.js';",
  });
  expect(status).toBe(1);
  expect(faults).toEqual([
    'native/sys/b.cc uses native/gate/a.h, which lies above it',
    'src/misc/a.ts is in no folder that scripts/check-layers.js lists',
    'src/model/a.ts uses src/sys/a.ts, which lies above it',
    'src/scan/queue.ts uses src/scan/clamd/a.ts, a back end',
    'a cycle: src/gate/a.ts > src/gate/b.ts > src/gate/a.ts',
  ]);
});
