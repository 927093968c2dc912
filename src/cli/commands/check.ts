// `fangate check`: validates the policy and says what it comes to. Needs no root and no daemon.
import { addAdvice } from '../../policy/advice/advice.js';
import { checkFleetKey } from '../../policy/advice/services.js';
import { BlockList } from '../../policy/block-list.js';
import { DEFAULT_POLICY_FILE } from '../../policy/defaults.js';
import { sha256Of } from '../../policy/identity.js';
import { inspectPolicy, PolicyError } from '../../policy/load.js';
import type { Policy } from '../../policy/policy.js';
import { asFile, asYaml } from '../../policy/print.js';
import { parseSharedUrl } from '../../policy/shared-cache.js';
import { escapeControls } from '../../model/printable.js';
import type { Watch } from '../../model/watch.js';
import { hostFor } from '../host.js';
import type { CommonOptions } from '../options.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  paint,
  plural,
  print,
  printJson,
  table,
} from '../output.js';

/** What the other columns do not show, and the line of limits does not hold for. */
function ownSettings(watch: Watch, scanner: Policy['scanner']): string {
  const { optional, timeoutMs, maxFileSizeBytes, exclude } = watch;
  const exclusions = exclude.paths.length + exclude.executables.length + exclude.users.length;
  return [
    optional && 'optional',
    timeoutMs !== scanner.timeoutMs && `timeout ${formatDuration(timeoutMs / 1000)}`,
    maxFileSizeBytes !== scanner.maxFileSizeBytes && `files up to ${formatBytes(maxFileSizeBytes)}`,
    exclusions > 0 && plural(exclusions, 'exclusion'),
  ]
    .filter(Boolean)
    .join(', ');
}

function describeWatch({ path, events, mode, on_detect, fallback }: Watch): string[] {
  const denied = Object.entries(fallback).flatMap(([reason, answer]) =>
    answer === 'deny' ? [reason] : [],
  );
  const effects = mode === 'monitor' ? ['log', '-'] : [on_detect, denied.join(', ') || '-'];
  return [path, events.join(', '), mode, ...effects];
}

type Shown = Omit<Policy, 'written' | 'notes'>;

/** With no password, and without what the output has in another place. */
function shownPart(policy: Policy): Shown {
  const { cache } = policy;
  const shared = cache.shared && { ...cache.shared, url: parseSharedUrl(cache.shared.url).shown };
  const keys = Object.entries(policy).filter(([key]) => key !== 'written' && key !== 'notes');
  return { ...(Object.fromEntries(keys) as Shown), cache: { ...cache, shared } };
}

function printSummary(
  { watch, scanner, block, cache }: Shown,
  blocked: number,
  files: string[],
  sha256: string,
): void {
  const header = ['WATCH', 'EVENTS', 'MODE', 'INFECTED', 'ALSO DENIED ON'];
  const rows = watch.map((each) => [...describeWatch(each), ownSettings(each, scanner)]);
  if (rows.some((row) => row.at(-1))) header.push('OWN SETTINGS');
  print(`\n${table(rows, { header })}\n`);
  const limits = [
    plural(scanner.workers, 'worker'),
    `timeout ${formatDuration(scanner.timeoutMs / 1000)}`,
    `files up to ${formatBytes(scanner.maxFileSizeBytes)}`,
  ];
  const blocks = block.sha256.length + block.lists.length > 0;
  print(
    table([
      ['Scanner', scanner.addresses.map(({ text }) => text).join(', ')],
      ['Limits', limits.join(', ')],
      ['clamd.conf', scanner.clamd.file ?? "none; assuming clamd's own defaults"],
      ...(blocks
        ? [['Blocked', `${formatCount(blocked)} ${blocked === 1 ? 'hash' : 'hashes'}`]]
        : []),
      ...(cache.shared ? [['Shared cache', cache.shared.url]] : []),
      ...files.map((file, at) => [at > 0 ? '' : 'Read', escapeControls(file)]),
      ['SHA-256', sha256],
    ]),
  );
}

export async function run(
  _args: string[],
  options: CommonOptions & { print?: boolean },
): Promise<number> {
  const file = options.config ?? DEFAULT_POLICY_FILE;
  try {
    const inspection = await inspectPolicy(file);
    await checkFleetKey(inspection);
    const { list, faults: inLists } = await BlockList.load(inspection.policy.block);
    const faults = [...inspection.findings.faults, ...inLists];
    if (faults.length > 0) throw new PolicyError(faults);
    await addAdvice(inspection, list, await hostFor(inspection.policy));
    const policy = shownPart(inspection.policy);
    const { notes, sources } = inspection.findings;
    const { files } = sources;
    const sha256 = sha256Of(inspection.policy);
    if (options.print) {
      if (options.json) printJson(asFile(inspection.policy));
      else print(asYaml(inspection.policy, files, sha256));
      for (const note of notes) process.stderr.write(`${note}\n`);
      return 0;
    }
    if (options.json) {
      printJson({
        file,
        valid: true,
        faults: [],
        notes,
        policy,
        blocked_hashes: list.size,
        files,
        policy_sha256: sha256,
      });
      return 0;
    }
    print(paint('green', `${file} is valid.`));
    printSummary(policy, list.size, files, sha256);
    if (notes.length > 0) print(`\n${notes.map((note) => paint('yellow', note)).join('\n')}`);
    return 0;
  } catch (error) {
    if (!options.json || !(error instanceof PolicyError)) throw error;
    printJson({
      file,
      valid: false,
      faults: error.faults,
      notes: [],
      policy: null,
      blocked_hashes: null,
      files: null,
      policy_sha256: null,
    });
    return 2;
  }
}
