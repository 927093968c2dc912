// How the released `fangate run` starts and ends, and its FANGATE_DISABLE switch.
import { expect, test } from 'vitest';
import { execute, FANGATE, idlePolicy, launch } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { until } from '../../support/project.js';
import { untilDenied } from '../../support/protect.js';
import { exits, FLAGGED, fussyClamd } from './support.js';

const FEATURES = [
  'evictable_marks',
  'directory_events',
  'leases',
  'open_flags',
  'fine_timestamps',
  'process_info',
];

async function start(flagsFor, env = {}) {
  const box = testSandbox();
  const clamd = await fussyClamd(box);
  await clamd.start();
  const policy = idlePolicy(box, clamd, { watch: [{ path: box.mkdir('first') }] });
  const command = [...FANGATE, 'run', '-c', policy, ...flagsFor(box)];
  const daemon = launch(box, command, env);
  await until('the start', () => daemon.output.stdout.includes('"started"'));
  const status = async () => JSON.parse((await fangate('status', '--json', '-c', policy)).stdout);
  return { box, command, daemon, status };
}

test('--watch adds watches, SIGHUP reloads, a second daemon gets 1 and SIGTERM gives 0', async () => {
  const flags = (box) => ['-w', box.mkdir('second'), '--watch', box.mkdir('third')];
  const { box, command, daemon, status } = await start(flags);
  const { pid, watches } = await status();
  const paths = ['first', 'second', 'third'].map((name) => box.path(name));
  expect(watches.map(({ path }) => path)).toEqual(paths);

  process.kill(pid, 'SIGHUP');
  await until('the reload', () => daemon.output.stdout.includes('"reloaded"'));
  await exits(1, execute(box, command));
  process.kill(pid, 'SIGTERM');
  await exits(0, daemon.ended);
});

test('FANGATE_DISABLE turns off each feature, and refuses a name that is none', async () => {
  const { box, command, daemon, status } = await start(() => [], {
    FANGATE_DISABLE: FEATURES.join(),
  });
  const { pid, features } = await status();
  expect(features).toMatchObject(Object.fromEntries(FEATURES.map((name) => [name, false])));
  await untilDenied(box.write('first/bad', FLAGGED));
  process.kill(pid, 'SIGINT');
  await exits(0, daemon.ended);

  await exits(1, execute(box, command, { FANGATE_DISABLE: 'never_a_feature' }));
});
