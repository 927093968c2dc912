// What the quarantine's tests share: a store in a sandbox, and a file as the daemon hands it over.
import { closeSync, fstatSync, openSync, readdirSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import type { Decision } from '../../../src/model/decision.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import { testSandbox } from '../../support/fixtures.js';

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
    return { fd, take: (into = store) => into.take(detection(reported), fd, unchanged) };
  }

  const ids = async () => (await store.list()).entries.map(({ id }) => id);
  return { box, directory, store, scan, ids };
}

/** Every name below a directory. */
export function tree(directory: string): string[] {
  return readdirSync(directory, { recursive: true, encoding: 'utf8' }).sort();
}
