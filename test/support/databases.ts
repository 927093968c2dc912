// Real database servers, run by an unprivileged user with their files in a sandbox. Each listens
// on a Unix socket only, and the sandbox stops it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { execute } from './commands.js';
import { until } from './project.js';
import type { Sandbox } from './sandbox.js';

/** `nobody`, since initdb needs a user with an account. */
export const DATABASE_USER = 65534;
const AS_USER = [
  'setpriv',
  `--reuid=${DATABASE_USER}`,
  `--regid=${DATABASE_USER}`,
  '--clear-groups',
];

export function privateDirectory(box: Sandbox, name: string): string {
  const path = box.mkdir(name);
  fs.chownSync(path, DATABASE_USER, DATABASE_USER);
  fs.chmodSync(path, 0o700);
  return path;
}

/** Gives the output, and throws at a failure. */
async function asUser(box: Sandbox, ...command: string[]): Promise<string> {
  const { code, stdout, stderr } = await execute(box, [...AS_USER, ...command], { LC_ALL: 'C' });
  if (code !== 0) throw new Error(`${command[0]} exited with ${code}: ${stderr}`);
  return stdout.trim();
}

/** Gives a function that ends the server with `signal`, as the sandbox also does. */
async function serve(
  box: Sandbox,
  command: string[],
  signal: NodeJS.Signals,
  ask: () => Promise<unknown>,
) {
  const limited = [
    '--foreground',
    '-s',
    signal,
    '120',
    ...AS_USER,
    '--pdeathsig',
    'KILL',
    ...command,
  ];
  const child = spawn('timeout', limited, { cwd: box.aside });
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (log += text));
  const ended = once(child, 'close');
  // SIGALRM tells `timeout` that the time is up.
  const crash = async () => void (child.kill('SIGALRM'), await ended);
  box.defer(crash);
  await until(
    `${command[0]} to answer`,
    async () => {
      if (child.exitCode !== null) throw new Error(`${command[0]} did not start: ${log}`);
      return ask().then(Boolean, () => false);
    },
    40_000,
  );
  return crash;
}

function postgresProgram(name: string): string {
  const debian = '/usr/lib/postgresql';
  const versions = fs.existsSync(debian) ? fs.readdirSync(debian) : [];
  const complete = versions.find((version) => fs.existsSync(`${debian}/${version}/bin/initdb`));
  return complete ? `${debian}/${complete}/bin/${name}` : name;
}

/** Makes a cluster in `data`. `start` gives a function that ends the server with no checkpoint. */
export async function createPostgres(box: Sandbox, data: string, ...options: string[]) {
  const sockets = privateDirectory(box, box.scratch('postgres'));
  const quick = ['--no-sync', '--wal-segsize=1', '--auth=trust'];
  await asUser(box, postgresProgram('initdb'), ...quick, ...options, privateDirectory(box, data));
  const psql = [postgresProgram('psql'), '-XAtq', '-vON_ERROR_STOP=1', '-h', sockets, 'postgres'];
  const sql = (...statements: string[]) =>
    asUser(box, ...psql, ...statements.flatMap((each) => ['-c', each]));
  const settings = [
    'listen_addresses=',
    'shared_buffers=8MB',
    'autovacuum=off',
    'restart_after_crash=off',
  ];
  const server = [
    postgresProgram('postgres'),
    '-D',
    box.path(data),
    '-k',
    sockets,
    ...settings.map((each) => `--${each}`),
  ];
  return { sql, start: () => serve(box, server, 'SIGQUIT', () => sql('SELECT 1')) };
}

/** `start` gives a function that kills the server. */
export function createRedis(box: Sandbox, data: string, ...options: string[]) {
  const socket = `${privateDirectory(box, box.scratch('redis'))}/socket`;
  const ask = (...words: string[]) => asUser(box, 'redis-cli', '-e', '-s', socket, ...words);
  const server = [
    'redis-server',
    '--port',
    '0',
    '--unixsocket',
    socket,
    '--dir',
    privateDirectory(box, data),
    '--rdbcompression',
    'no',
    ...options,
  ];
  return { ask, start: () => serve(box, server, 'SIGKILL', () => ask('DBSIZE')) };
}

export function sqlite(box: Sandbox, file: string, ...statements: string[]): Promise<string> {
  return asUser(box, 'sqlite3', '-bail', '-init', '/dev/null', file, ...statements);
}
