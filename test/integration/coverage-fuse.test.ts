// A filesystem with a server behind it is covered, and cannot hold up any other.
import { describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { attempt, crowd, tally, tryOpen, USER } from '../support/opener.js';
import {
  clean,
  decisions,
  numbered,
  protect,
  suiteClamd,
  untilCovered,
  untilDenied,
} from '../support/protect.js';

const clamd = suiteClamd();

test('files on FUSE are scanned, and no verdict is kept, since the server can change them', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  box.write(`${backing}/file`, clean());
  const { point } = mountFuse(box, 'fuse', backing);
  const daemon = await protect(box, clamd);
  await untilCovered(daemon, point);
  const attempts = await crowd('read', [`${point}/file`], { repeat: 3, uid: USER });
  expect(tally(attempts)).toEqual({ ok: 3 });
  box.write(`${backing}/file`, eicar());
  expect(await tryOpen(`${point}/file`, { uid: USER })).toBe('EPERM');
});

test('a mount helper that opens a watched file while mounting gets its answer', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  box.write(`${backing}/file`, eicar());
  const daemon = await protect(box, clamd);
  const { point } = mountFuse(box, 'fuse', backing, {
    opensFirst: box.write('helper.conf', clean()),
  });
  await untilDenied(`${point}/file`);
  expect(await decisions(daemon)).toMatchObject({ 'clean allow': 1 });
  expect(daemon.lines({ event: 'fallback' })).toEqual([]);
});

describe.each(['open', 'read', 'close'])('while a FUSE server hangs on %s', (call) => {
  test('other filesystems, new mounts, status and reload all go on', async () => {
    const box = testSandbox();
    const backing = box.scratch();
    box.write(`${backing}/hangs-on-${call}`, clean());
    const fuse = mountFuse(box, 'fuse', backing);
    const daemon = await protect(box, clamd);
    await untilCovered(daemon, fuse.point);
    // More of them than the scanner has workers.
    const stuck = crowd('read', [`${fuse.point}/hangs-on-${call}`], { processes: 15, uid: USER });
    await fuse.untilHanging();

    const files = numbered(20, (index) => box.write(`${index}`, index % 2 ? clean() : eicar()));
    expect(tally(await crowd('open', files, { uid: USER }))).toEqual({ ok: 10, EPERM: 10 });
    await untilDenied(box.write(`${box.mount('tmpfs', 'later')}/file`, eicar()));
    expect((await daemon.cli('reload')).code).toBe(0);
    expect((await attempt('open', box.write('after-reload', eicar()))).result).toBe('EPERM');
    expect(
      daemon.lines(({ event, path }) => event === 'fallback' && !`${path}`.startsWith(fuse.point)),
    ).toEqual([]);

    await fuse.kill();
    expect(await stuck).toHaveLength(15);
    expect(await tryOpen(box.write('after-the-server', eicar()))).toBe('EPERM');
  });
});
