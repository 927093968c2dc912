// Checks that fanotify works here, and which of its optional helpers the kernel offers.
import { requireFanotify } from '../sys/privileges.js';
import type { KernelFeatures } from '../model/features.js';
import { messageOf } from '../model/printable.js';
import { failure, type Finding, ok, warning } from './finding.js';

const WITHOUT: Record<keyof KernelFeatures, [loss: string, remedy: string]> = {
  evictable_marks: [
    'no verdict is left to the kernel, so every open in a watch comes to the daemon',
    'Use Linux 5.19 or later.',
  ],
  directory_events: [
    'every open comes to the daemon, and a file that is moved into a watch is not scanned until it is opened',
    'Use Linux 5.9 or later.',
  ],
  leases: [
    "only verdicts on root's files are cached",
    'Grant CAP_LEASE, and run "sysctl fs.leases-enable=1".',
  ],
  open_flags: [
    'write-only opens are scanned like any other',
    'Grant CAP_SYS_PTRACE, and keep kernel.yama.ptrace_scope below 3.',
  ],
  fine_timestamps: [
    'a file that has only just changed may be scanned more than once',
    'Use Linux 6.13 or later.',
  ],
  process_info: ['each scan costs a few microseconds more', 'Use Linux 6.13 or later.'],
  directory_marks: [
    'every open on a filesystem with an enforcing watch waits for the daemon, outside the watch too',
    'Use Linux 6.0 or later, or give that watch a filesystem of its own.',
  ],
  exec_events: [
    'monitor mode often cannot name the program of a short-lived opener',
    "Run in the host's network namespace, and before Linux 6.6 grant CAP_NET_ADMIN.",
  ],
  open_errors: [
    'an open that the kernel denies on its own is counted, but its opener is not named',
    'Use Linux 6.13 or later.',
  ],
};

export function kernelFindings(): Finding[] {
  let features: KernelFeatures;
  try {
    features = requireFanotify();
  } catch (error) {
    return [failure('fanotify', 'The daemon would refuse to start.', messageOf(error))];
  }
  const missing = Object.entries(WITHOUT).filter(
    ([name]) => !features[name as keyof KernelFeatures],
  );
  return [
    ok('fanotify', 'The kernel offers permission events.'),
    ...(missing.length === 0 ? [ok('kernel features', 'Every optional feature is there.')] : []),
    ...missing.map(([name, [loss, remedy]]) =>
      warning('kernel features', `Without ${name}, ${loss}.`, remedy),
    ),
  ];
}
