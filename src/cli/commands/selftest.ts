// `fangate selftest`: proves on the live host that each watch catches the EICAR file.
import { EventEmitter, setMaxListeners } from 'node:events';
import pLimit from 'p-limit';
import { fileView } from '../../control/view.js';
import { messageOf, type Printable, printable } from '../../model/printable.js';
import type { Trial } from '../../model/selftest.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { print, printJson, table } from '../output.js';
import { type Outcomes, runTrial } from '../selftest/trial.js';

const AT_ONCE = 8;
const STYLES = { passed: 'green', failed: 'red', absent: 'dim' } as const;

interface Result {
  watch: string;
  directory: Printable | null;
  result: keyof typeof STYLES;
  /** What was seen, or why it failed. */
  detail: string;
}

export async function run(_args: string[], options: DaemonOptions): Promise<number> {
  const client = await daemonClient(options);
  if ((await client.ask({ command: 'view' })) !== (await fileView()))
    throw new Error('The daemon sees other files than this command: run it in the same container.');

  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.once(signal, () => ending.abort('the test was interrupted'));
  const stream = await client.stream({ command: 'selftest' });
  const outcomes: Outcomes = new EventEmitter();
  outcomes.setMaxListeners(0);
  const listen = async (): Promise<void> => {
    for await (const outcome of stream) outcomes.emit(outcome.name, outcome);
  };
  const stopped = (): void => ending.abort('the daemon has stopped');
  void listen().then(stopped, stopped);

  const attempt = async (trial: Trial): Promise<Result> => {
    const place = trial.directory === null ? null : Buffer.from(trial.directory, 'base64');
    const about = { watch: trial.watch, directory: place && printable(place) };
    if (trial.problem) return { ...about, result: 'failed', detail: trial.problem };
    if (!place) return { ...about, result: 'absent', detail: 'it is optional' };
    return runTrial(client, trial, place, outcomes, ending.signal).then(
      (seen): Result => ({ ...about, result: 'passed', detail: seen.join(', ') }),
      (error: unknown): Result => ({ ...about, result: 'failed', detail: messageOf(error) }),
    );
  };
  const watches = await pLimit(AT_ONCE).map(stream.result, attempt);
  const count = (wanted: Result['result']): number =>
    watches.filter(({ result }) => result === wanted).length;
  const ok = count('failed') === 0 && count('passed') > 0;

  if (options.json) printJson({ ok, watches });
  else {
    const rows = watches.map(({ watch, directory, result, detail }) => [
      { text: result, style: STYLES[result] },
      directory === null || directory === watch ? watch : `${watch} (${directory})`,
      detail,
    ]);
    print(table(rows));
    if (!ok && count('failed') === 0) print('Nothing was proved, since no watch is present.');
  }
  return ok ? 0 : 1;
}
