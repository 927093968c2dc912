// The order in which files leave backlogs that have outgrown their part in memory.
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Backlogs } from '../../src/background/backlogs.js';
import { CHECKPOINT, decode, encode } from '../../src/background/format.js';
import { Slots } from '../../src/background/slots.js';
import { NOBODY } from '../../src/model/decision.js';
import { numbered } from '../support/protect.js';

const decision = { file_id: '0:1:1', opener: NOBODY };
const threat = { epoch: 'epoch', decision, size: 1, modifiedNs: '1' };
const file = (handle: string, more = {}) => ({
  filesystem: 'tmpfs 1',
  device: '0:1',
  queuedAt: 1,
  handle,
  uses: [{ cause: 'written', access: 'write', path: '/a', opener: NOBODY }],
  ...more,
});

function backlogs(disk = new Map()) {
  return new Backlogs({
    due: () => {},
    read: async (name) => disk.get(name),
    lost: (why) => expect.fail(why),
  });
}

async function drain(line): Promise<string[]> {
  const handles = [];
  for (let next; await setImmediate(), (next = line.take());) handles.push(next.handle);
  return handles;
}

const names = (prefix: string, count: number) => numbered(count, (index) => `${prefix}${index}`);

test('no scan is behind a file that waits for the quarantine, even after a restart', async () => {
  const [threats, scans] = [names('threat', 5000), names('scan', 5000)];
  const before = backlogs();
  for (const handle of threats) before.add(file(handle, { threat }), 0);
  for (const handle of scans) before.add(file(handle), 0);

  const snapshot = before.snapshot();
  const disk = new Map(snapshot.segments.map(({ name, bytes }) => [name, bytes]));
  const segments = snapshot.segments.map((segment) => ({ ...segment, bytes: undefined }));
  const rest = { trees: [], areas: [], watches: [], reported: [] };
  const after = backlogs(disk);
  after.adopt(decode(CHECKPOINT, encode({ files: snapshot.files, segments, ...rest })), 0);

  for (const each of [before, after]) {
    expect(await drain(each.scans)).toEqual(scans);
    expect(await drain(each.threats)).toEqual(threats);
    expect(each.size).toBe(0);
  }
});

test('urgent files that keep the queue full do not hold back the packed ones for ever', async () => {
  const backlog = backlogs();
  for (const handle of names('old', 3000)) backlog.add(file(handle), 0);
  const taken = new Set<string>();
  for (const handle of names('urgent', 10_000)) {
    backlog.add(file(handle), 0, true);
    taken.add((await backlog.scans.take())!.handle);
  }
  expect(names('old', 3000).filter((handle) => !taken.has(handle))).toEqual([]);
});

test('files of one group begin one after another, and are accounted for meanwhile', async () => {
  const files = ['a', 'a', 'b', 'a'].map((handle) => file(handle));
  const begun: { handle: string; end(): void }[] = [];
  const slots = new Slots(4, {
    isOpen: () => true,
    take: () => files.shift(),
    groupOf: ({ handle }) => handle,
    begin: ({ handle }) => new Promise((end) => begun.push({ handle, end })),
  });
  void slots.drain();
  await setImmediate();
  expect(begun.map(({ handle }) => handle)).toEqual(['a', 'b']);
  expect(slots.waiting()).toHaveLength(2);
  begun[0]!.end();
  await setImmediate();
  expect(begun.map(({ handle }) => handle)).toEqual(['a', 'b', 'a']);
  expect(slots.waiting()).toHaveLength(1);
});
