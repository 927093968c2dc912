// Checks each of a policy's files by itself, so that no later one hides a fault, and then the whole.
import { UNREADABLE } from './document.js';
import type { Findings } from './findings.js';
import { policySchema, unknownKey, type PolicyFile } from './schema.js';
import { below, writtenAt, type Source, type Spot } from './sources.js';
import { quote } from './suggest.js';
import { BadValue, readPath } from './values.js';

function applySchema(source: Source, findings: Findings): PolicyFile | undefined {
  const { data: written } = source.document;
  if (written === undefined) return undefined;
  const isMap = typeof written === 'object' && !Array.isArray(written);
  const versioned = isMap && source !== findings.sources.main;
  const { data, error } = policySchema.safeParse(
    versioned ? { version: '1', ...written } : written,
  );
  for (const issue of error?.issues ?? []) {
    const spot = { source, path: issue.path };
    if (issue.code === 'unrecognized_keys') {
      for (const key of issue.keys) findings.fault(spot, unknownKey(key, issue), key);
    } else if (writtenAt(spot) !== UNREADABLE) findings.fault(spot, issue.message);
  }
  return data;
}

/** Works from the text, so that it finds its faults even when the schema has refused something else. */
function refuseRepeatedWatches(findings: Findings): void {
  const firsts = new Map<string, Spot>();
  for (const watch of findings.sources.itemsOf(['watch'])) {
    const spot = below(watch, 'path');
    const text = writtenAt(spot);
    if (typeof text !== 'string') continue;
    try {
      const path = readPath(text);
      const first = firsts.get(path);
      if (first) {
        const where = findings.refer(first, spot);
        findings.fault(spot, `${quote(path)} is already watched on ${where}; keep one of them`);
      } else firsts.set(path, spot);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
    }
  }
}

function refuseNoWatch(findings: Findings): void {
  const lists = findings.sources.writers(['watch']).map(writtenAt);
  if (lists.every((list) => list === null || (Array.isArray(list) && list.length === 0))) {
    findings.fault(['watch'], 'name at least one directory, as "- path: /srv/uploads"');
  }
}

function refuseHalfOfSharing(findings: Findings): void {
  const shared = ['cache', 'shared'];
  const needs = (key: string, other: string, what: string): void => {
    const spot = findings.sources.locate([...shared, key]);
    if (!writtenAt(spot) || findings.sources.valueAt([...shared, other])) return;
    findings.fault({ ...spot, path: shared }, `${key} needs ${other}, ${what}`, key);
  };
  needs('url', 'key_file', "a file that holds the fleet's secret key");
  // `url: null` is how a drop-in turns sharing off.
  if (findings.sources.writers([...shared, 'url']).some(writtenAt)) return;
  needs('key_file', 'url', 'the server that the fleet shares');
}

/** The files merged, unless the schema refuses one. Either way, `findings` gets every fault. */
export function validate(findings: Findings): PolicyFile | undefined {
  const { sources } = findings;
  const parsed = sources.all.map((source) => applySchema(source, findings));
  refuseRepeatedWatches(findings);
  // What seems to be missing may be in a file that could not be read.
  if (
    sources.all.every(({ document: { data } }) => typeof data === 'object' && !Array.isArray(data))
  ) {
    refuseNoWatch(findings);
    refuseHalfOfSharing(findings);
  }
  for (const source of sources.all) {
    if (source.ignored) findings.note({ source, path: [] }, source.ignored);
  }
  return parsed.every((file) => file !== undefined) ? sources.merge(parsed) : undefined;
}
