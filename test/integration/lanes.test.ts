// Commands and their replies, against a real gate in this process that marks nothing.
import { EventEmitter } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { Gate, LOCAL_LANE } from '../../src/gate/gate.js';
import { gateCalls } from '../../src/gate/native.js';
import { LaneClosedError, Requests } from '../../src/gate/requests.js';
import { NOBODY } from '../../src/model/decision.js';
import { O_PATH } from '../../src/sys/addon.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';
import { sampleRules } from '../support/rules.js';

const NO_SUCH_MOUNT = 2 ** 40;
const rules = await sampleRules();
const gate = new Gate(new EventEmitter());
gate.start(rules, { scan: () => {}, decision: () => {} });

function sandboxDirectory(): number {
  const fd = openSync(testSandbox().root, O_PATH);
  onTestFinished(() => closeSync(fd));
  return fd;
}

function commandsFor(lane: number, fd: number) {
  return [
    gate.forget(lane, null, 'policy'),
    gate.inspect(lane, fd, []).then(({ ended }) => ended),
    gate.recall(lane, fd),
    gate.listMarks(lane),
    gate.mark(lane, fd, NO_SUCH_MOUNT, []),
  ];
}

const endsOf = (commands: Promise<unknown>[]) =>
  Promise.all(commands.map((command) => command.catch((error) => error)));

test('an open lane gives each command its own reply, and a failure its errno', async () => {
  const ends = await endsOf(commandsFor(gate.openLane('overlay', 'gate'), sandboxDirectory()));
  expect(ends).toEqual([undefined, 'error', null, [], new Error('ESTALE')]);
});

test('every command fails if its lane has closed, or closes before the reply is read', async () => {
  const [lane, fd] = [gate.openLane('remote', 'listener'), sandboxDirectory()];
  const before = commandsFor(lane, fd);
  gate.closeLane(lane);
  for (const end of await endsOf([...before, ...commandsFor(lane, fd)])) {
    expect(end).toBeInstanceOf(LaneClosedError);
  }
  expect(await gate.listMarks(LOCAL_LANE)).toEqual([]);
});

/** A gate of its own, which has been handed this many files and awaits their verdicts. */
async function inspecting(count: number) {
  const [own, box] = [new Gate(new EventEmitter()), testSandbox()];
  const seen = { scans: [] as number[], detections: 0 };
  own.start(
    { ...rules, noScanner: null },
    {
      scan: ({ id }, fd) => (seen.scans.push(id), closeSync(fd)),
      decision: ({ event }) => (seen.detections += Number(event === 'detection')),
    },
  );
  const ends = [];
  for (let index = 0; index < count; index++) {
    const fd = openSync(box.write(`${index}`, 'content'), 'r');
    const use = { cause: 'unheard', access: 'write', path: `/watched/${index}`, opener: NOBODY };
    ends.push((await own.inspect(LOCAL_LANE, fd, [use], true)).ended);
    closeSync(fd);
  }
  await until('the scans', () => seen.scans.length === count);
  return { own, seen, ends };
}

test('a verdict that comes after a stop has been reported to nobody, and concludes nothing', async () => {
  const { own, seen, ends } = await inspecting(1);
  await own.stop();
  own.resolve(LOCAL_LANE, seen.scans[0]!, { reason: 'infected', text: 'Late' });
  expect(await ends[0]).toBe('error');
});

test('a detection for whose report there was no room concludes as an overload', async () => {
  const { own, seen, ends } = await inspecting(300);
  const text = 'x'.repeat(40_000);
  for (const id of seen.scans) own.resolve(LOCAL_LANE, id, { reason: 'infected', text });
  // No report is read meanwhile.
  for (const end = Date.now() + 20_000; !own.counters().dropped_reports && Date.now() < end;);
  const reasons = await Promise.all(ends);
  expect(new Set(reasons)).toEqual(new Set(['infected', 'overload']));
  expect(reasons.filter((reason) => reason === 'infected')).toHaveLength(seen.detections);
});

test('the addon itself refuses a lane that is not open, and opens none twice', () => {
  const native = gateCalls().startGate(rules);
  native.openLane(1, 'remote', 'gate');
  expect(() => native.openLane(1, 'remote', 'gate')).toThrow('lane 1 is open already');
  native.closeLane(1);
  expect(() => native.ping(1, 1)).toThrow('lane 1 is not open');
  expect(() => native.closeLane(1)).toThrow('lane 1 is not open');
});

test('a reply of the wrong type is an error', async () => {
  const requests = new Requests();
  const asked = requests.ask(LOCAL_LANE, ['marked'], (request) => {
    queueMicrotask(() => requests.settle({ type: 'done', request }));
  });
  await expect(asked).rejects.toThrow('the gate replied "done" instead of "marked"');
});
