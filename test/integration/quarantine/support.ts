// What the quarantine's tests share: a store in a sandbox, and a file as the daemon hands it over.
import {
  closeSync,
  fstatSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { onTestFinished, vi } from 'vitest';
import { parse } from 'yaml';
import { hasWriter } from '../../../src/detections/writers.js';
import type { Finding } from '../../../src/doctor/finding.js';
import type { Decision } from '../../../src/model/decision.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import { testSandbox } from '../../support/fixtures.js';
import { Opener, type OpenerOptions } from '../../support/opener.js';
import type { Sandbox } from '../../support/sandbox.js';

export const OPENER = { pid: 42, uid: 1000, exe: '/usr/bin/cat', login_uid: 1001, cgroup: '/a' };

export function detection(path: string | Buffer): Decision {
  return {
    event: 'detection',
    decision: 'deny',
    reason: 'infected',
    access: 'open',
    path: Buffer.from(path),
    file_id: '0:1:2',
    opener: OPENER,
    signature: 'Test.Signature',
  };
}

export function setUp() {
  const box = testSandbox();
  const directory = `${box.aside}/quarantine`;
  const store = new Quarantine(directory);

  /** Opens a file now, as a scan does. It can be taken later, and more than once. */
  function scan(path: string | Buffer, reported = path) {
    const fd = openSync(path, 'r');
    onTestFinished(() => closeSync(fd));
    const stamp = () => {
      const { size, mtimeNs } = fstatSync(fd, { bigint: true });
      return `${size} ${mtimeNs}`;
    };
    const scanned = stamp();
    const unchanged = async () => stamp() === scanned;
    const postpone = vi.fn();
    const sizeBytes = fstatSync(fd).size;
    const file = { fd, sizeBytes, unchanged, postpone, hasWriter: () => hasWriter(fd, false) };
    const take = (into = store, maxSizeBytes?: number) =>
      into.take(detection(reported), file, maxSizeBytes);
    return { fd, postpone, take };
  }

  const ids = async () => (await store.list()).entries.map(({ id }) => id);
  return { box, directory, store, scan, ids };
}

/** How many copies of content are on the disk. */
export function copiesIn(directory: string): number {
  const contents = tree(directory).filter((name) => name.endsWith('/content'));
  return new Set(contents.map((name) => statSync(`${directory}/${name}`).ino)).size;
}

/** Rewrites an entry's record, as if it had been taken so. */
export function amend(directory: string, id: string, fields: object): void {
  const file = `${directory}/${id}/record.json`;
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), ...fields }));
}

export const daysAgo = (days: number) => new Date(Date.now() - days * 86_400_000).toISOString();

/** Every name below a directory. */
export function tree(directory: string): string[] {
  return readdirSync(directory, { recursive: true, encoding: 'utf8' }).sort();
}

export const WRITERS = ['descriptor', 'mapping'] as const;

/** Another process that can write to the file in that way alone. */
export async function holdForWriting(
  box: Sandbox,
  path: string,
  how: (typeof WRITERS)[number],
  options?: OpenerOptions,
) {
  const opener = Opener.start(box, options);
  await opener.must('hold', path);
  if (how === 'mapping') for (const action of ['map', 'close'] as const) await opener.must(action);
  return { opener, release: () => opener.must(how === 'mapping' ? 'unmap' : 'close') };
}

/** What `exclude.paths` holds once the lines of the doctor's remedies are pasted below it. */
export function pasted(findings: Finding[]): string[] {
  const lines = findings
    .filter(({ check }) => check !== 'clamd.conf')
    .flatMap(({ remedy }) => remedy?.split('\n').slice(1) ?? []);
  return parse(['exclude:', '  paths:', ...lines].join('\n')).exclude.paths ?? [];
}
