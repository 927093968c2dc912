// The command line: which commands exist, what they take and how they end. A command's module is
// loaded only when it runs.
import { Command, Option, type CommanderError } from 'commander';
import { VERSION } from '../sys/version.js';
import { DEFAULT_POLICY_FILE } from '../policy/defaults.js';
import { messageOf } from '../model/printable.js';
import { commandLine, type CommonOptions } from './options.js';
import { guardOutput, printError, printFaults } from './output.js';

interface CommandSpec {
  /** The name, then the arguments. */
  usage: string;
  summary: string;
  options: Option[];
  /** The exit status after a usage error or an exception. */
  failure: number;
  /** The exit status for a policy with faults, where it is not `failure`. */
  badPolicy?: number;
  load(): Promise<{ run(args: string[], options: CommonOptions): Promise<number> }>;
}

const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

const config = new Option('-c, --config <file>', `the policy (default: ${DEFAULT_POLICY_FILE})`);
const socket = new Option('--socket <path>', "the daemon's socket, in place of control.socket");
const json = new Option('--json', 'print JSON');
const watch = new Option(
  '-w, --watch <dir>',
  'watch this directory too; may be repeated, and needs no policy file',
).argParser(repeated);

const COMMANDS: CommandSpec[] = [
  {
    usage: 'run',
    summary: 'run the daemon in the foreground',
    options: [config, watch],
    failure: 1,
    badPolicy: 2,
    load: () => import('./commands/run.js'),
  },
  {
    usage: 'guard',
    summary: 'keep the watches with fallback.stopped: deny shut while the daemon is away',
    options: [config, new Option('--if-needed', 'end as soon as the policy has no such watch')],
    failure: 1,
    badPolicy: 2,
    load: () => import('./commands/guard.js'),
  },
  {
    usage: 'demo',
    summary: 'show the whole job on a private tmpfs, with a private clamd',
    options: [json],
    failure: 1,
    load: () => import('./commands/demo.js'),
  },
  {
    usage: 'check',
    summary: 'validate the policy',
    options: [config, json, new Option('--print', 'print the merged policy, with its defaults')],
    failure: 2,
    load: () => import('./commands/check.js'),
  },
  {
    usage: 'status',
    summary: 'show the state, the coverage of each watch, the scanners and the counters',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/status.js'),
  },
  {
    usage: 'reload',
    summary: 'read the policy again, and return once it is in force',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/reload.js'),
  },
  {
    usage: 'doctor',
    summary: "check the kernel, the privileges and clamd's settings",
    options: [config, json],
    failure: 1,
    load: () => import('./commands/doctor.js'),
  },
  {
    usage: 'explain <path>',
    summary: 'say which watch and rule apply to a file, and what an open would get',
    options: [config, socket, json],
    failure: 1,
    badPolicy: 2,
    load: () => import('./commands/explain.js'),
  },
  {
    usage: 'top',
    summary: 'show who costs the most scan time',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/top.js'),
  },
  {
    usage: 'trace [path]',
    summary: 'show events and decisions as they happen',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/trace.js'),
  },
  {
    usage: 'scan <path...>',
    summary: 'scan files and directories now',
    options: [
      config,
      socket,
      json,
      new Option('--exclude <glob>', 'leave out what matches; may be repeated').argParser(repeated),
    ],
    failure: 2,
    load: () => import('./commands/scan.js'),
  },
  {
    usage: 'sweep [path...]',
    summary: 'scan the watches through the daemon, with the policy applied',
    options: [config, socket, json, new Option('--stop', 'end the sweep that is running')],
    failure: 2,
    load: () => import('./commands/sweep.js'),
  },
  {
    usage: 'history',
    summary: 'show past detections, and what was done to the protection',
    options: [
      config,
      json,
      new Option('--since <time>', 'from this date or time, or this long ago'),
      new Option('--until <time>', 'up to this date or time, or this long ago'),
      new Option('--path <path>', 'only this file, or what lies below this directory'),
      new Option('--follow', 'go on printing entries as they come'),
      new Option('--format <format>', 'ecs is Elastic Common Schema').choices([
        'text',
        'json',
        'ecs',
      ]),
    ],
    failure: 1,
    load: () => import('./commands/history.js'),
  },
  {
    usage: 'selftest',
    summary: 'prove that each watch catches the EICAR test file, and leave nothing behind',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/selftest.js'),
  },
  {
    usage: 'pause <duration>',
    summary: 'only monitor, for up to 24h',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/pause.js'),
  },
  {
    usage: 'resume',
    summary: 'end a pause now',
    options: [config, socket, json],
    failure: 1,
    load: () => import('./commands/resume.js'),
  },
  {
    usage: 'quarantine <action> [id]',
    summary: 'list, show, restore or delete quarantined files',
    options: [
      config,
      json,
      socket,
      new Option('--to <file>', 'restore to this path instead'),
      new Option('--older-than <duration>', 'delete every entry that is older'),
    ],
    failure: 1,
    load: () => import('./commands/quarantine.js'),
  },
  {
    usage: 'import-clamonacc [clamd_conf]',
    summary: "print the policy that matches clamonacc's settings",
    options: [
      json,
      new Option('--unit <file>', "clamonacc's systemd unit (default: the installed one)"),
    ],
    failure: 2,
    load: () => import('./commands/import-clamonacc.js'),
  },
];

async function execute(spec: CommandSpec, command: Command): Promise<number> {
  // The daemon's log owns stdout, and nothing may wait for its reader.
  const flush = ['run', 'guard'].includes(command.name()) ? undefined : guardOutput();
  try {
    const status = await (await spec.load()).run(command.args, command.opts());
    await flush?.();
    return status;
  } catch (error) {
    // Told by its shape, so that only the commands that read a policy load its parser.
    const faults = (error as { faults?: string[] } | undefined)?.faults;
    if (faults) printFaults(faults);
    else printError(messageOf(error));
    await flush?.().catch(() => undefined);
    return (faults && spec.badPolicy) ?? spec.failure;
  }
}

export async function main(): Promise<void> {
  const exitWith = (failure: number) => (error: CommanderError) =>
    process.exit(error.exitCode === 0 ? 0 : failure);
  const program = new Command('fangate')
    .description('On-access antivirus for Linux servers, built on fanotify and ClamAV')
    .version(VERSION)
    .configureOutput({
      outputError: (text) =>
        printError(
          text
            .replace(/^error: /, '')
            .trim()
            .replaceAll('\n', ' '),
        ),
    })
    .exitOverride(exitWith(2));
  for (const spec of COMMANDS) {
    const command = program.command(spec.usage).description(spec.summary);
    for (const option of spec.options) command.addOption(option);
    command.exitOverride(exitWith(spec.failure));
    command.action(async () => process.exit(await execute(spec, command)));
  }
  await program.parseAsync(commandLine(), { from: 'user' });
}
