// Checks the privileges and namespaces of this process, which a daemon started here would share,
// and looks for a rival scanner.
import { readFile, readlink } from 'node:fs/promises';
import { processIds } from '../sys/processes.js';
import { failure, type Finding, ok, warning } from './finding.js';

export interface Host {
  uid: number;
  /** The effective set, a bit each. */
  capabilities: bigint;
  hostUserNamespace: boolean;
  hostPidNamespace: boolean;
  /** False too where that cannot be told. */
  hostMountNamespace: boolean;
  clamonaccPids: number[];
}

/** The kernel gives its first namespaces fixed numbers. */
const HOST_USER_NAMESPACE = 'user:[4026531837]';
const HOST_PID_NAMESPACE = 'pid:[4026531836]';

const CAPABILITIES = [
  { name: 'SYS_ADMIN', bit: 21n, report: failure, loss: 'fanotify cannot be used' },
  {
    name: 'DAC_READ_SEARCH',
    bit: 2n,
    report: failure,
    loss: 'a file opened through another mount cannot be matched to its watch',
  },
  { name: 'LEASE', bit: 28n, report: warning, loss: "verdicts on users' files cannot be cached" },
  {
    name: 'SYS_PTRACE',
    bit: 19n,
    report: warning,
    loss: "an opener's program is unknown, and write-only opens are scanned too",
  },
  { name: 'SYS_NICE', bit: 23n, report: warning, loss: 'a crowd of openers can starve the gate' },
  ...Object.entries({ CHOWN: 0n, DAC_OVERRIDE: 1n, FOWNER: 3n, FSETID: 4n, SETFCAP: 31n }).map(
    ([name, bit]) => ({ name, bit, report: warning, loss: 'quarantine and restore can fail' }),
  ),
];

async function pidsNamed(name: string): Promise<number[]> {
  const pids = [];
  for (const pid of await processIds()) {
    const command = await readFile(`/proc/${pid}/comm`, 'utf8').catch(() => '');
    if (command === `${name}\n`) pids.push(Number(pid));
  }
  return pids;
}

export async function readHost(): Promise<Host> {
  const namespace = (pid: string, kind: string): Promise<string | null> =>
    readlink(`/proc/${pid}/ns/${kind}`).catch(() => null);
  // A kernel built without a kind of namespace has only the host's.
  const isHost = async (kind: string, first: string): Promise<boolean> =>
    ((await namespace('self', kind)) ?? first) === first;
  const status = await readFile('/proc/self/status', 'utf8');
  const hostPidNamespace = await isHost('pid', HOST_PID_NAMESPACE);
  return {
    uid: process.geteuid?.() ?? -1,
    capabilities: BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(status)?.[1] ?? 0}`),
    hostUserNamespace: await isHost('user', HOST_USER_NAMESPACE),
    hostPidNamespace,
    hostMountNamespace:
      hostPidNamespace && (await namespace('self', 'mnt')) === (await namespace('1', 'mnt')),
    clamonaccPids: await pidsNamed('clamonacc'),
  };
}

function privileges({ uid, capabilities, hostUserNamespace }: Host): Finding[] {
  if (uid !== 0 && capabilities === 0n) {
    return [failure('privileges', 'The daemon needs root.', 'Run this with sudo.')];
  }
  const missing = CAPABILITIES.filter(({ bit }) => !((capabilities >> bit) & 1n));
  const findings = missing.map(({ name, report, loss }) =>
    report(
      'privileges',
      `CAP_${name} is missing, so ${loss}.`,
      `Grant it: --cap-add ${name}, or securityContext.capabilities.add in Kubernetes.`,
    ),
  );
  if (!hostUserNamespace) {
    findings.push(
      failure(
        'privileges',
        "This is not the host's user namespace, and fanotify honours no capability from another.",
        'Use a container that root starts, with --userns=host.',
      ),
    );
  }
  return findings.length > 0 ? findings : [ok('privileges', 'Every capability is present.')];
}

export function hostFindings(host: Host): Finding[] {
  return [
    ...privileges(host),
    host.hostPidNamespace
      ? ok('pid namespace', "This is the host's PID namespace.")
      : warning(
          'pid namespace',
          "This is not the host's PID namespace: a process outside it cannot be named, excluded or exempted.",
          'Start the container with --pid=host, or hostPID: true in Kubernetes.',
        ),
    host.clamonaccPids.length === 0
      ? ok('clamonacc', 'clamonacc is not running.')
      : warning(
          'clamonacc',
          `clamonacc is running too (pid ${host.clamonaccPids.join(', ')}): files are scanned twice, and each scanner can wait on the other.`,
          'Run "fangate import-clamonacc", then "systemctl disable --now clamav-clamonacc".',
        ),
  ];
}
