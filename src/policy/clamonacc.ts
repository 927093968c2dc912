// Translates clamonacc's settings, from a clamd.conf and a unit, into a policy. A comment marks each
// place where the meaning differs or something was left out.
import { escapeControls } from '../model/printable.js';
import { type ClamdOptions, twoReadings } from './clamd-conf.js';
import { Draft } from './clamonacc/draft.js';
import { importExcludedPaths } from './clamonacc/excluded-paths.js';
import { importExcludedUsers } from './clamonacc/excluded-users.js';
import { importScanner } from './clamonacc/scanner.js';
import { setupOf } from './clamonacc/setup.js';
import type { Unit, UnitChoice } from './clamonacc/sources.js';
import { importVirusEvent } from './clamonacc/virus-event.js';
import { importWatches } from './clamonacc/watches.js';
import { PolicyError } from './findings.js';
import { inspectText } from './load.js';
import { quote } from './suggest.js';

export interface Imported {
  /** The policy as data, and as a file that has the notes as comments. */
  policy: unknown;
  yaml: string;
  notes: string[];
  /** The unit whose options were read. */
  unit: string | null;
}

const TRANSLATED = [
  ...['IncludePath', 'MountPath', 'DisableDDD', 'ExtraScanning', 'Prevention', 'DenyOnError'],
  ...['ExcludePath', 'ExcludeRootUID', 'ExcludeUID', 'ExcludeUname'],
  ...['MaxFileSize', 'MaxThreads', 'CurlTimeout', 'RetryAttempts'],
].map((name) => `OnAccess${name}`);

/** The options whose text the policy goes by, and the key that each bears on. */
const TEXT_OPTIONS = new Map([
  ['OnAccessIncludePath', 'watch'],
  ['OnAccessMountPath', 'watch'],
  ['OnAccessExcludePath', 'exclude'],
  ['OnAccessExcludeUname', 'exclude'],
  ['ExcludePath', 'exclude'],
  ['LocalSocket', 'scanner'],
  ['TCPAddr', 'scanner'],
]);

function noteSources({ unit, remarks }: UnitChoice, draft: Draft): void {
  const dropIns = unit?.dropIns.length ? `, with ${unit.dropIns.join(', ')}` : '';
  draft.note(
    'version',
    unit
      ? `clamonacc's command line was read from the unit ${unit.file}${dropIns}.`
      : "No unit was read, so clamonacc's --move, --copy, --remove, --watch-list and --exclude-list are not carried over. Name its unit with --unit.",
  );
  for (const remark of remarks) draft.note('version', remark);
}

/** Those that change nothing in the policy. */
function noteArguments({ paths, switches, unknown }: Unit, draft: Draft): void {
  if (switches.fdpass || switches.stream) {
    draft.note(
      'scanner',
      '--fdpass and --stream need no equivalent: fangate passes descriptors over a socket, and streams over TCP.',
    );
  }
  if (switches.ping && !switches.wait) {
    draft.wider(
      'version',
      'With --ping and no --wait, clamonacc ended at once and scanned nothing.',
    );
  }
  if (paths.log) {
    draft.leftOut(
      '',
      '--log',
      `fangate logs to the journal, so point whatever reads ${paths.log} at "journalctl -u fangate"`,
    );
  }
  if (switches.allmatch) draft.leftOut('', '--allmatch', 'a detection names one signature');
  if (switches.verbose) draft.leftOut('', '--verbose', '"fangate trace" shows each decision');
  if (switches.remove && (paths.move || paths.copy)) {
    draft.leftOut('', '--remove', 'clamonacc ignores it beside --move or --copy');
  }
  if (paths.copy && paths.move) draft.leftOut('', '--copy', 'clamonacc ignores it beside --move');
  for (const word of unknown)
    draft.leftOut('', `${quote(word)} in the unit`, 'clamonacc does not use it');
}

function noteOptions(conf: ClamdOptions, draft: Draft): void {
  for (const option of conf.options) {
    const { name, line } = option;
    if (/OnAccess|^Clamuko/i.test(name) && !TRANSLATED.includes(name)) {
      draft.note('', `LEFT OUT: ${name} on line ${line} is not an option that clamonacc uses.`);
    }
    const [key, doubt] = [TEXT_OPTIONS.get(name), twoReadings(option)];
    if (!key || !doubt) continue;
    const kind = key === 'exclude' ? 'weaker' : key === 'watch' ? 'wider' : 'note';
    draft[kind](key, `Line ${line} may have meant something else: ${doubt}.`);
  }
}

/** Throws where there is nothing to watch, or an option has a value that clamd would refuse. */
export async function importClamonacc(
  conf: ClamdOptions,
  choice: UnitChoice = { unit: null, remarks: [] },
): Promise<Imported> {
  const { unit } = choice;
  const draft = new Draft();
  const setup = setupOf(conf, unit);
  noteSources(choice, draft);
  const watched = await importWatches(setup, draft);
  await importExcludedPaths(setup, watched, draft);
  await importExcludedUsers(conf, draft);
  importScanner(setup, draft);
  await importVirusEvent(conf, draft);
  if (unit) noteArguments(unit, draft);
  noteOptions(conf, draft);
  if (conf.malformed.size > 0) {
    const faults = [...conf.malformed]
      .toSorted((a, b) => a.line - b.line)
      .map(({ name, value, line }) =>
        escapeControls(`${conf.file}:${line}:1: clamd does not accept ${quote(value)} for ${name}`),
      );
    throw new PolicyError(faults);
  }
  const yaml = draft.toYaml([
    `fangate policy, imported from ${conf.file}. Stop clamonacc before you start fangate.`,
    'The comments in capitals mark where it protects less or more than clamonacc did.',
  ]);
  // Nothing is printed that `check` would refuse.
  await inspectText('imported policy', yaml);
  const notes = draft.notes.map(({ text }) => text);
  return { policy: draft.document.toJS(), yaml, notes, unit: unit?.file ?? null };
}
