// `fangate sweep`: scans the watches through the daemon. The sweep is the daemon's, and goes on if
// this command is killed, as it is at a reboot. Ctrl-C ends a sweep that this command began.
import { setTimeout as sleep } from 'node:timers/promises';
import { type ControlClient, ControlError } from '../../control/client.js';
import { codeOf, escapeControls } from '../../model/printable.js';
import { spellUnscanned, type SweepFind, type SweepReport } from '../../model/sweep.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { absolutePath } from '../options.js';
import { formatCount, isTerminal, paint, plural, print, printError, printJson } from '../output.js';
import { ProgressBar } from '../progress.js';

const RESTART_PATIENCE_MS = 120_000;
const RETRY_MS = 250;

/** Shows a sweep as its reports come. */
class View {
  latest: SweepReport | undefined;
  /** Somebody else began it. */
  joined = false;
  /** By path, since a daemon that has restarted sends them again. */
  readonly finds = new Map<string, SweepFind>();
  private readonly bar = isTerminal(process.stderr) ? new ProgressBar(process.stderr) : undefined;

  constructor(private readonly json = false) {}

  show(report: SweepReport): void {
    const { files, expected_files, waiting_for, finds = [], joined, started_at } = report;
    if (this.bar) {
      this.bar.done = files;
      this.bar.total = expected_files;
    }
    if (!this.latest) this.bar?.start();
    if (!this.latest) this.joined = joined ?? false;
    if (!this.latest && joined) this.say(`Following the sweep that began at ${started_at}.`);
    if (waiting_for && waiting_for !== this.latest?.waiting_for)
      this.say(`Waiting for ${waiting_for}.`);
    this.latest = report;
    for (const find of finds.filter(({ path }) => !this.finds.has(path))) {
      this.finds.set(find.path, find);
      if (this.json) continue;
      this.bar?.clear();
      const signature = paint('dim', `(${find.signature})`);
      print(`${paint('red', 'infected'.padEnd(11))}  ${escapeControls(find.path)}  ${signature}`);
    }
  }

  say(sentence: string): void {
    this.bar?.clear();
    printError(sentence);
  }

  close(): void {
    this.bar?.stop();
  }
}

export async function run(
  words: string[],
  options: DaemonOptions & { stop?: boolean },
): Promise<number> {
  if (options.stop && words.length > 0) throw new Error('--stop takes no path.');
  const paths = (await Promise.all(words.map(absolutePath))).map((path) => path.toString('base64'));
  const client = await daemonClient(options);
  if (options.stop) return stop(client, options.json);
  const view = new View(options.json);
  process.once('SIGINT', () => void interrupt(client, view));
  const report = await follow(client, paths, view).finally(() => view.close());
  if (options.json) printJson({ ...report, joined: undefined, finds: [...view.finds.values()] });
  else print(summary(report, view.finds.size));
  if (report.state !== 'finished') return 2;
  return report.infected > 0 || view.finds.size > 0 ? 1 : 0;
}

async function stop(client: ControlClient, json = false): Promise<number> {
  const report = await client.ask({ command: 'stop_sweep', id: null });
  if (json) printJson(report);
  else
    print(
      report ? `Stopped the sweep after ${plural(report.files, 'file')}.` : 'No sweep is running.',
    );
  return 0;
}

/** A sweep that is stopped sends its last report, and so ends the command as any other does. */
async function interrupt(client: ControlClient, view: View): Promise<void> {
  const id = view.joined ? undefined : view.latest?.id;
  if (id && (await client.ask({ command: 'stop_sweep', id }).catch(() => null))) return;
  view.close();
  printError('Any sweep that has begun goes on in the daemon. "fangate sweep --stop" ends it.');
  process.exit(2);
}

/** To the sweep's end, through any restart of the daemon. */
async function follow(client: ControlClient, paths: string[], view: View): Promise<SweepReport> {
  for (let lostAt: number | undefined; ; await sleep(RETRY_MS)) {
    try {
      if (view.latest) {
        const { last } = (await client.ask({ command: 'status' })).sweep;
        if (last?.id === view.latest.id) {
          view.show(last);
          return last;
        }
      }
      for await (const report of await client.stream({ command: 'sweep', paths })) {
        lostAt = undefined;
        view.show(report);
        if (report.state !== 'running') return report;
      }
    } catch (error) {
      const isLost = error instanceof ControlError || codeOf(error) === 'ECONNRESET';
      if (!view.latest || !isLost) throw error;
    }
    if (lostAt === undefined) view.say('The daemon has stopped. Waiting for it to come back.');
    lostAt ??= performance.now();
    if (performance.now() - lostAt > RESTART_PATIENCE_MS)
      throw new Error('The daemon has not come back. The sweep goes on when it does.');
  }
}

function summary(report: SweepReport, shown: number): string {
  const { state, files, infected, allowlisted, unscanned, unlisted, problems } = report;
  const parts = [
    `${formatCount(files - infected - allowlisted - unscanned)} clean`,
    `${formatCount(infected)} infected`,
    allowlisted > 0 && `${formatCount(allowlisted)} allowlisted`,
    unscanned > 0 && `${formatCount(unscanned)} not scanned (${spellUnscanned(report)})`,
  ].filter(Boolean);
  return [
    `${plural(files, 'file')}: ${parts.join(', ')}.`,
    infected > shown && `"fangate history" has ${plural(infected - shown, 'more find')}.`,
    unlisted > 0 && `Directories and watches left out for errors: ${formatCount(unlisted)}.`,
    state !== 'finished' && paint('red', 'The sweep did not finish.'),
    ...problems.map((problem) => `  ${escapeControls(problem)}`),
  ]
    .filter(Boolean)
    .join('\n');
}
