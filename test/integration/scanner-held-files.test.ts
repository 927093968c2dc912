// clamd never closes a descriptor whose sender had hung up before it was read.
import { closeSync, openSync } from 'node:fs';
import { expect, test } from 'vitest';
import { BorrowedFile } from '../../src/scan/borrowed-file.js';
import { Cancellation } from '../../src/scan/clamd/connection.js';
import { Sessions } from '../../src/scan/clamd/sessions.js';
import { testSandbox } from '../support/fixtures.js';
import { untilHeld } from '../support/guarded.js';
import { Opener } from '../support/opener.js';
import { until, untilStopped } from '../support/project.js';
import { clean, protect, startClamd, umountWhenIdle } from '../support/protect.js';

test('a scan that is given up on a frozen clamd leaves its filesystem free afterwards', async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  const point = box.mount('tmpfs', 'disk');
  const fd = openSync(box.write('disk/file', clean()), 'r');
  const sessions = new Sessions(clamd.socket, {});
  box.defer(() => sessions.close());
  clamd.freeze();
  await untilStopped(clamd.pid!);
  const cancellation = new Cancellation();
  const scan = sessions.scan(new BorrowedFile({ fd, remote: false }), cancellation);
  cancellation.cancel({ kind: 'timeout', detail: 'given up' });
  expect(await scan).toMatchObject({ kind: 'timeout' });
  closeSync(fd);
  clamd.thaw();
  await umountWhenIdle(box, point);
});

test("doctor names the files that a killed daemon has left in clamd's hands", async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  // Or clamd would get a copy.
  const daemon = await protect(box, clamd, { cache: { stored: 0 } });
  const [opener, file] = [Opener.start(box), box.write('file', clean())];
  expect((await daemon.cli('doctor')).stdout).not.toContain('holds');
  clamd.freeze();
  await untilStopped(clamd.pid!);
  const opened = opener.open(file);
  await untilHeld(opener);
  await until('its scan', async () => (await daemon.status()).scanner.scanners[0]!.busy);
  await daemon.stop('SIGKILL');
  await opened;
  clamd.thaw();
  expect((await daemon.cli('doctor')).stdout).toMatch(
    new RegExp(`^warning +clamd +clamd holds watched files[^]*${file}`, 'm'),
  );
});
