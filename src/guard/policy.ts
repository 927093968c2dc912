// Turns a daemon's orders into the policy that the guard's own gate enforces.
import { fileURLToPath } from 'node:url';
import type { Watch } from '../model/watch.js';
import { dropInDirectoryOf } from '../policy/defaults.js';
import type { Policy } from '../policy/policy.js';
import { systemPathsIn } from '../policy/system-paths.js';
import type { Orders } from './protocol.js';

const OWN_CODE = ['bin', 'dist', 'native', 'node_modules', 'package.json', 'prebuilds'].map(
  (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url)),
);

const SHUT: Omit<Watch, 'path' | 'events' | 'timeoutMs'> = {
  optional: false,
  maxFileSizeBytes: Number.MAX_SAFE_INTEGER,
  exclude: { paths: [], executables: [], users: [], uids: [] },
  mode: 'enforce',
  on_detect: 'deny',
  on_unscannable: 'log',
  recheck: 'wait',
  fallback: {
    timeout: 'deny',
    error: 'deny',
    overload: 'deny',
    oversize: 'deny',
    encrypted: null,
    stopped: 'deny',
  },
};

/** `own` is the policy that the guard read from `file`, and gives whatever has no bearing on it. */
export function policyFor(orders: Orders, own: Policy, file: string): Policy {
  const { watches, exclude, scannerUid, timeoutMs, marksDirectories } = orders;
  const { clamd } = own.scanner;
  const guarded = watches.filter(({ events }) => events.length > 0);
  // A daemon needs these before it can say who it is.
  const startUp = [
    ...OWN_CODE,
    process.execPath,
    file,
    dropInDirectoryOf(file),
    ...(clamd.file ? [clamd.file] : []),
  ];
  // As watches, so that a guarded one further down in them still wins.
  const system = new Set(guarded.flatMap(({ path }) => systemPathsIn(path)));
  const open = [...system].map((path) => ({ path, events: [] }));
  const kept = watches.filter(({ path }) => !system.has(path));
  return {
    ...own,
    watch: [...kept, ...open].map((each) => ({ ...SHUT, timeoutMs, ...each })),
    exclude: { ...exclude, users: [], paths: [...exclude.paths, ...startUp] },
    allow: { sha256: [], signatures: [] },
    block: { sha256: [], lists: [] },
    scanner: {
      ...own.scanner,
      clamd: { ...clamd, uid: scannerUid },
      timeoutMs,
      maxFileSizeBytes: SHUT.maxFileSizeBytes,
    },
    cache: { ...own.cache, entries: 0, stored: 0, shared: null, kernel: marksDirectories },
  };
}
