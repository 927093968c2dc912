// A verdict does not outlive the signatures that gave it.
import { expect, test } from 'vitest';
import { TRANSPORTS } from '../support/clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, protect, startClamd, untilCached, untilDenied } from '../support/protect.js';

const LIMIT_MS = 10_000;

/** Two clean files with one content: root's, which the kernel caches, and a user's. */
async function cachedFiles(addressOf = TRANSPORTS[0]![1]) {
  const box = testSandbox();
  const clamd = await startClamd(box, { tcp: true });
  const content = Buffer.from(clean());
  const files = [0, USER].map((uid) => box.write(`file-${uid}`, content, { uid }));
  const daemon = await protect(box, clamd, {
    scanner: { address: addressOf(clamd).text },
    log: { level: 'debug' },
  });
  const opener = Opener.start(box);
  const cache = async () => {
    for (const file of files) await untilCached(daemon, opener, file);
  };
  await cache();
  const msUntilDenied = async () => {
    const began = performance.now();
    for (const file of files) await untilDenied(file);
    return performance.now() - began;
  };
  return { clamd, daemon, content, files, cache, msUntilDenied };
}

test('a verdict cached between a new signature and its loading is dropped within 10 s of the loading', async () => {
  const { clamd, content, files, cache, msUntilDenied } = await cachedFiles();
  await clamd.addSignature('New', content);
  await cache();

  await clamd.reload();
  await until('the reload', async () => (await clamd.ask(`SCAN ${files[0]}`)).endsWith('FOUND'));
  expect(await msUntilDenied()).toBeLessThan(LIMIT_MS);
});

test.each(TRANSPORTS)(
  'over %s, a restart of clamd with a new signature drops the verdicts',
  async (_, addressOf) => {
    const { clamd, daemon, content, cache, msUntilDenied } = await cachedFiles(addressOf);
    // The daemon is told of no database directory, so that the restart is all it can see.
    await daemon.reload({ ...daemon.policy, scanner: { address: addressOf(clamd).text } });
    await cache();
    await clamd.kill();
    await clamd.addSignature('New', content);
    await clamd.start();
    expect(await msUntilDenied()).toBeLessThan(LIMIT_MS);
  },
);
