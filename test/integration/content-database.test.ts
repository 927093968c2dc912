// A real PostgreSQL in a watch with no exclusions, and a new connection for each statement.
import { expect, test } from 'vitest';
import { marker } from '../../src/demo/samples.js';
import { protectKnowing, scansDuring } from '../support/content.js';
import { createPostgres } from '../support/databases.js';
import { testSandbox } from '../support/fixtures.js';
import { decisions, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();
const CONNECTIONS = 40;

test('with recheck: background, connections do not wait for scans, and a bad row is still found', async () => {
  const box = testSandbox();
  const postgres = await createPostgres(box, 'data');
  const daemon = await protectKnowing(box, clamd, { recheck: 'background' });
  await postgres.start();
  const insert = (text: string) => postgres.sql(`INSERT INTO rows VALUES ('${text}')`);
  await postgres.sql('CREATE TABLE rows (text text)');
  for (let row = 0; row < 4; row++) await insert(`first ${row}`);

  // Each changes the log, which the next one opens.
  const scans = await scansDuring(daemon, async () => {
    for (let row = 0; row < CONNECTIONS; row++) await insert(`row ${row}`);
  });
  expect(scans).toBeLessThan(CONNECTIONS / 2);
  expect((await decisions(daemon))['rechecking allow']).toBeGreaterThan(CONNECTIONS);

  await insert(marker().toString());
  await daemon.waitForLog(
    ({ event, path }) => event === 'detection' && String(path).includes('/pg_wal/'),
    { limitMs: 40_000 },
  );
});
