// Ties a sandbox's life to a vitest test or suite. The other support files do not need vitest.
import { afterAll, onTestFinished } from 'vitest';
import { Sandbox } from './sandbox.js';

/** Call inside a test or beforeEach. Closed when that test ends. */
export function testSandbox(): Sandbox {
  const box = Sandbox.create();
  onTestFinished(() => box.close(), 60_000);
  return box;
}

/** Call at the top of a file or of a describe, and start daemons in beforeAll. */
export function suiteSandbox(): Sandbox {
  const box = Sandbox.create();
  afterAll(() => box.close());
  return box;
}
