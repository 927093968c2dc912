// Races that the daemon must nearly always win, on a machine with nothing else to do.
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { run } from '../support/project.js';
import {
  decisions,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  umountWhenIdle,
  untilCovered,
  untilLeftToKernel,
} from '../support/protect.js';

const clamd = suiteClamd();
/** One round in 200 is lost, so three in 40 do happen now and then. A fault loses a third. */
const BY_CHANCE = { retry: 1 };
const shell = (script: string) => promisify(execFile)('sh', ['-c', script], { timeout: 50_000 });

test.each([
  ['2 MiB', 2 * 2 ** 20],
  ['64 KiB', 2 ** 16],
])(
  'in monitor mode, umount is seldom busy after a file of %s is written and copied',
  BY_CHANCE,
  async (_, bytes) => {
    const box = testSandbox();
    const image = box.image('ext4', 64 * 2 ** 20);
    const source = box.write(`${box.aside}/source`, randomBytes(bytes));
    const daemon = await protect(box, clamd, { mode: 'monitor' });
    let busy = 0;
    for (let round = 0; round < 40; round++) {
      const point = box.mountImage(image, 'disk');
      await untilCovered(daemon, point);
      const { stdout } = await shell(
        `cat ${source} >${point}/a && cp ${point}/a ${point}/b && umount ${point} || echo busy`,
      );
      if (stdout) {
        busy++;
        await umountWhenIdle(box, point);
      } else {
        // A filesystem that somebody still has mounted is marked as needing recovery.
        expect(run('dumpe2fs', '-h', image)).not.toContain('needs_recovery');
      }
    }
    expect(busy).toBeLessThanOrEqual(2);
  },
);

test('in monitor mode, a file that is read and at once deleted is nearly always found', async () => {
  const box = testSandbox();
  const files = numbered(50, (index) => box.write(`${index}`, eicar()));
  const daemon = await protect(box, clamd, { mode: 'monitor' });
  await shell(files.map((file) => `cat ${file}; rm ${file}; sleep 0.01`).join('\n'));
  const count = (event: string) => daemon.lines({ event }).length;
  await expect
    .poll(async () => count('detection') + (await daemon.status()).background.missed, PATIENTLY)
    .toBe(50);
  expect(count('detection')).toBeGreaterThanOrEqual(40);
});

test('in monitor mode, a cat that has gone by then is nearly always named', async () => {
  const box = testSandbox();
  const files = numbered(100, (index) => box.write(`${index}`, eicar()));
  const daemon = await protect(box, clamd, { mode: 'monitor' });
  await shell(files.map((file) => `cat ${file}; sleep 0.02`).join('\n'));
  await expect.poll(() => daemon.lines({ event: 'detection' }).length, PATIENTLY).toBe(100);
  // The benchmark holds it to 99. Without the process connector it is about 5.
  const named = daemon.lines(({ exe, uid }) => String(exe).endsWith('/cat') && uid === 0);
  expect(named.length).toBeGreaterThanOrEqual(80);
});

test('and such a cat is nearly always known to be excluded', async () => {
  const box = testSandbox();
  const files = numbered(50, (index) => box.write(`${index}`, eicar()));
  const daemon = await protect(box, clamd, {
    mode: 'monitor',
    exclude: { executables: ['/bin/cat'] },
  });
  await shell(files.map((file) => `cat ${file}; sleep 0.02`).join('\n'));
  await expect
    .poll(async () => (await decisions(daemon))['exempt allow'], PATIENTLY)
    .toBeGreaterThanOrEqual(40);
});

test.each(['moved', 'bound'])(
  'a marked directory that is %s into a watch is gated within 50 ms',
  async (how) => {
    const box = testSandbox();
    const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }] });
    const user = Opener.start(box, { uid: USER });
    const results = [];
    for (let round = 0; round < 10; round++) {
      await untilLeftToKernel(daemon, user, box.write(`out${round}/bad`, eicar()));
      if (how === 'moved') renameSync(box.path(`out${round}`), box.path(`w/${round}`));
      else box.bind(`out${round}`, `w/${round}`);
      await sleep(50);
      results.push(await user.open(box.path(`w/${round}/bad`)));
    }
    // One round may meet a pause of the whole machine.
    expect(results.filter((result) => result === 'EPERM').length).toBeGreaterThanOrEqual(9);
  },
);
