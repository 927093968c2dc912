// Uploads into a directory of their own, which a running job takes apart the moment that they end.
// Many end just as the queue first looks at them, so that its steps and the job's interleave.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { SETTLE_MS } from '../../src/background/turns.js';
import { eicar } from '../../src/demo/samples.js';
import { LONG } from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { numbered, protect, suiteClamd, untilIdle } from '../support/protect.js';

const clamd = suiteClamd();
const UPLOADS = 600;

test('every one is reported, and none under a name that the quarantine gave it', async () => {
  const box = testSandbox();
  const [done, work] = [box.mkdir('done'), box.mkdir('work')];
  const watch = [{ path: box.mkdir('w'), events: ['write'], on_detect: 'quarantine' }];
  const daemon = await protect(box, clamd, { watch });
  const upload = async (index: number) => {
    await sleep(index * 8);
    let directory = box.mkdir(`w/${index}`);
    const fd = fs.openSync(`${directory}/file`, 'w');
    const { ino } = fs.fstatSync(fd);
    if (index % 5 > 1) await sleep(SETTLE_MS - 20 + ((index * 37) % 70));
    fs.writeFileSync(fd, eicar());
    fs.closeSync(fd);
    if (index % 3 > 0) fs.renameSync(directory, (directory = `${work}/${index}`));
    if (index % 3 < 2) {
      fs.renameSync(`${directory}/file`, `${done}/${index}`);
      fs.rmdirSync(directory);
    }
    return `${ino}`;
  };
  const inodes = await Promise.all(numbered(UPLOADS, upload));
  const unreported = () => {
    const ids = daemon.lines({ event: 'detection' }).map(({ file_id }) => file_id.split(':')[2]);
    return inodes.flatMap((inode, index) => (ids.includes(inode) ? [] : [index]));
  };
  await expect.poll(unreported, { ...LONG, timeout: 45_000 }).toEqual([]);
  await untilIdle(daemon);
  expect(daemon.log.filter(({ path }) => path?.includes('/.fangate-'))).toEqual([]);
}, 120_000);
