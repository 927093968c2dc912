// Tries one directory of a watch: writes the test file there, opens it, and holds what happens
// against what the policy promises.
import { type EventEmitter, on } from 'node:events';
import type { ControlClient } from '../../control/client.js';
import { type Access, isThreat } from '../../model/decision.js';
import { codeOf, messageOf } from '../../model/printable.js';
import { accessToTry, type Trial, type TrialOutcome } from '../../model/selftest.js';
import { TestFile } from './test-file.js';

/** Beyond the watch's timeout, for a file that must take its turn in the background queue. */
const QUEUE_PATIENCE_MS = 30_000;

/** Each outcome comes under the name of its file. */
export type Outcomes = EventEmitter<Record<string, [TrialOutcome]>>;

async function nameFor(client: ControlClient, directory: Buffer, names: string[]): Promise<string> {
  let pattern;
  for (const name of names) {
    const path = Buffer.concat([directory, Buffer.from(`/${name}`)]).toString('base64');
    pattern = (await client.ask({ command: 'explain', path })).excluded_by;
    if (pattern === null) return name;
  }
  throw new Error(`the exclusion ${pattern} leaves out the files there`);
}

function failureOf({ reason, text }: TrialOutcome): string {
  if (reason === 'clean') return "clamd called the test file clean: its signatures lack EICAR's";
  if (reason === 'allowlisted') return 'the policy allows the test file as a false positive';
  return `the test file got no verdict (${reason}${text && `: ${text}`})`;
}

/** Resolves to what was seen, such as `open denied`. */
async function expectCatch(
  { mode }: Trial,
  access: Access,
  complaint: string | null,
  outcomes: AsyncIterator<TrialOutcome[]>,
): Promise<string> {
  const mustDeny = mode === 'enforce' && access !== 'write';
  const denied = complaint === 'Operation not permitted';
  // Running it fails anyway, since it is no program.
  if (complaint && !denied && (access !== 'exec' || complaint === 'Permission denied'))
    throw new Error(`cannot ${access} a file there: ${complaint}`);
  for (;;) {
    const [outcome] = (await outcomes.next()).value as [TrialOutcome];
    if (!isThreat(outcome.reason)) throw new Error(failureOf(outcome));
    if ((outcome.access === 'write') !== (access === 'write')) continue;
    if (mustDeny && !(denied && outcome.denied))
      throw new Error(`the test file was found, but the ${access} was not denied for it`);
    return `${access} ${mustDeny ? 'denied' : 'detected'}`;
  }
}

/** Resolves to what was seen, or throws why the watch has failed. Either way the file has gone. */
export async function runTrial(
  client: ControlClient,
  trial: Trial,
  directory: Buffer,
  outcomes: Outcomes,
  ended: AbortSignal,
): Promise<string[]> {
  const name = await nameFor(client, directory, trial.names);
  const file = await TestFile.make(directory, name, trial.uid).catch((error: unknown) => {
    throw new Error(`cannot make a file there (${codeOf(error) ?? messageOf(error)})`);
  });
  const limitMs = trial.timeoutMs + QUEUE_PATIENCE_MS;
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), limitMs);
  const signal = AbortSignal.any([ended, late.signal]);
  const seen = [];
  try {
    const heard = on(outcomes, name, { signal });
    const complaint = await file.use('write', signal);
    if (complaint) throw new Error(`cannot write a file there: ${complaint}`);
    if (trial.events.includes('write')) seen.push(await expectCatch(trial, 'write', null, heard));
    const access = accessToTry(trial.events);
    if (access) seen.push(await expectCatch(trial, access, await file.use(access, signal), heard));
    return seen;
  } catch (error) {
    if (!signal.aborted) throw error;
    const why = ended.aborted
      ? String(ended.reason)
      : `nothing was found within ${limitMs / 1000} s`;
    throw new Error(why, { cause: error });
  } finally {
    clearTimeout(timer);
    await file.remove();
  }
}
