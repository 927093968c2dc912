// A real clamd with a tiny database, in a directory of its own, for the demo and the tests. It
// never outlives its time limit or the process that started it.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { chown, copyFile, mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { eicar, marker } from './samples.js';

export interface PrivateClamdOptions {
  /** Made if missing. It must allow execution, and be short enough for a socket path. */
  directory: string;
  /** Also listen on a free loopback port. */
  tcp?: boolean;
  /** Lines of clamd.conf, added to the defaults or replacing them. */
  conf?: Record<string, string>;
  /** Run as this user, who must be able to reach `directory`. */
  user?: string;
  /** What its process is called. Under any name but the default, fangate does not know it. */
  processName?: string;
  /** From each start until it is killed. Ten minutes by default. */
  lifetimeSeconds?: number;
}

/** The names that clamd reports for the samples and for the files of clamav-testfiles. */
export const SIGNATURES = {
  eicar: 'Fangate.Test.Eicar.UNOFFICIAL',
  program: 'Fangate.Test.Program.UNOFFICIAL',
  testfiles: 'Fangate.Test.ClamExe.UNOFFICIAL',
};

const CLAM_EXE = '/usr/share/clamav-testfiles/clam.exe';
const START_LIMIT_MS = 30_000;

export class PrivateClamd {
  readonly socket: string;
  readonly confFile: string;
  readonly databaseDirectory: string;
  readonly temporaryDirectory: string;
  /** 0 without `tcp`. Chosen at the first start and kept. */
  port = 0;
  private readonly program: string;
  private launcher: string[] | undefined;
  private child: ChildProcess | undefined;

  constructor(private readonly options: PrivateClamdOptions) {
    this.socket = join(options.directory, 'clamd.sock');
    this.confFile = join(options.directory, 'clamd.conf');
    this.databaseDirectory = join(options.directory, 'database');
    this.temporaryDirectory = join(options.directory, 'tmp');
    this.program = join(options.directory, options.processName ?? 'clamd');
  }

  /** 0 while it is not running. */
  get pid(): number {
    return this.child?.pid ?? 0;
  }

  /** Writes the configuration and the database without starting clamd. `start` does it if needed. */
  async prepare(): Promise<string[]> {
    if (this.launcher) return this.launcher;
    const directories = [this.options.directory, this.databaseDirectory, this.temporaryDirectory];
    for (const directory of directories) await mkdir(directory, { recursive: true });
    // AppArmor confines the installed clamd by its path, and would keep it out of our directory.
    await copyFile(installedClamd(), this.program);
    if (this.options.tcp) this.port = await freePort();
    await this.writeConf();
    await this.writeDatabase();

    const launcher = ['--pdeathsig', 'KILL'];
    if (this.options.user) {
      // A change of user clears the parent-death signal, so setpriv makes it rather than clamd.
      const uid = await idOf('-u', this.options.user);
      const gid = await idOf('-g', this.options.user);
      for (const directory of directories) await chown(directory, uid, gid);
      launcher.push(`--reuid=${uid}`, `--regid=${gid}`, '--clear-groups');
    }
    return (this.launcher = [...launcher, this.program, '--config-file', this.confFile]);
  }

  /** Resolves once clamd answers. May be called again after `kill` or `stop`. */
  async start(): Promise<void> {
    if (this.child) throw new Error('The private clamd is running already.');
    const launcher = await this.prepare();
    await rm(this.socket, { force: true });
    const child = spawn('setpriv', launcher, {
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: (this.options.lifetimeSeconds ?? 600) * 1000,
      killSignal: 'SIGKILL',
    });
    let output = '';
    const keep = (data: Buffer): string => (output = (output + data.toString()).slice(-2000));
    child.stdout.on('data', keep);
    child.stderr.on('data', keep);
    await once(child, 'spawn');
    this.child = child.once('close', () => (this.child = undefined));

    const limit = Date.now() + START_LIMIT_MS;
    while ((await this.ask('PING').catch(() => '')) !== 'PONG') {
      if (!this.pid || Date.now() > limit) {
        await this.kill();
        throw new Error(`The private clamd did not start: ${output.trim()}`);
      }
      await sleep(20);
    }
  }

  /** Ends clamd and removes its socket. The directory is the caller's to remove. */
  async stop(): Promise<void> {
    await this.kill();
    await rm(this.socket, { force: true });
  }

  /** As a crash: SIGKILL, with the socket left behind. Resolves once clamd is gone. */
  async kill(): Promise<void> {
    if (!this.child) return;
    const closed = once(this.child, 'close');
    this.child.kill('SIGKILL');
    await closed;
  }

  /** Connections are still accepted, by the kernel, but nothing is answered. */
  freeze(): void {
    this.child?.kill('SIGSTOP');
  }

  thaw(): void {
    this.child?.kill('SIGCONT');
  }

  /** Asks clamd to load its database again. It does not tell when it has. */
  async reload(): Promise<void> {
    const reply = await this.ask('RELOAD');
    if (reply !== 'RELOADING') throw new Error(`clamd answered RELOAD with "${reply}".`);
  }

  /** From its next start or reload, clamd reports `bytes` at any offset as `NAME.UNOFFICIAL`. */
  async addSignature(name: string, bytes: Buffer): Promise<void> {
    await this.prepare();
    await this.install(`${name}.ndb`, bodySignature(name, bytes));
  }

  /** Sends one command on a new connection and gives the reply. */
  async ask(command: string): Promise<string> {
    const socket = connect(this.socket);
    socket.setTimeout(5000, () => socket.destroy(new Error(`clamd did not answer ${command}.`)));
    socket.write(`z${command}\0`);
    return (await text(socket)).replace(/\0$/, '');
  }

  private async writeConf(): Promise<void> {
    const conf = {
      Foreground: 'yes',
      LocalSocket: this.socket,
      DatabaseDirectory: this.databaseDirectory,
      TemporaryDirectory: this.temporaryDirectory,
      ...(this.options.user && { User: this.options.user }),
      ...this.options.conf,
      ...(this.port && { TCPAddr: '127.0.0.1', TCPSocket: this.port }),
    };
    const lines = Object.entries(conf).map(([key, value]) => `${key} ${value}\n`);
    await writeFile(this.confFile, lines.join(''));
  }

  private async writeDatabase(): Promise<void> {
    await this.install(
      'samples.ndb',
      bodySignature(SIGNATURES.eicar, eicar()) + bodySignature(SIGNATURES.program, marker()),
    );
    if (!existsSync(CLAM_EXE)) return;
    const sample = await readFile(CLAM_EXE);
    const md5 = createHash('md5').update(sample).digest('hex');
    await this.install('testfiles.hdb', `${md5}:${sample.length}:${bare(SIGNATURES.testfiles)}\n`);
  }

  /** By a rename, so that a reload never meets half a file. */
  private async install(name: string, content: string): Promise<void> {
    const draft = join(this.options.directory, `${name}.new`);
    await writeFile(draft, content);
    await rename(draft, join(this.databaseDirectory, name));
  }
}

/** clamd appends this suffix to every name from an unsigned database. */
function bare(name: string): string {
  return name.replace(/\.UNOFFICIAL$/, '');
}

function bodySignature(name: string, bytes: Buffer): string {
  return `${bare(name)}:0:*:${bytes.toString('hex')}\n`;
}

function installedClamd(): string {
  const directories = [...(process.env['PATH'] ?? '').split(':'), '/usr/sbin', '/usr/local/sbin'];
  const found = directories.map((directory) => join(directory, 'clamd')).find(existsSync);
  if (!found) throw new Error('clamd is not installed: install the clamav-daemon package.');
  return found;
}

async function idOf(flag: '-u' | '-g', user: string): Promise<number> {
  return Number((await promisify(execFile)('id', [flag, '--', user])).stdout);
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
