// One boot of the test VM, under software emulation and with no network. Its three serial ports are
// the console, the agent that runs the test's scripts, and a login prompt.
import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { dirname, join } from 'node:path';
import { until } from '../support/project.js';
import { PASSWORD, type Image } from './vm-image.js';

/** Anything that takes this long has hung. */
const STEP_LIMIT_MS = 300_000;
const LIFE_LIMIT_SECONDS = 2400;

export function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

class SerialPort {
  /** What the VM has sent that nothing has taken yet. */
  text = '';
  socket: Socket | undefined;
  readonly server: Server = createServer((socket) => {
    this.socket = socket.setEncoding('utf8');
    socket.on('data', (data: string) => (this.text += data)).on('error', () => undefined);
  });
}

export class Vm {
  private readonly console = new SerialPort();
  private readonly agent = new SerialPort();
  private readonly terminal = new SerialPort();
  private qemu: ChildProcess | undefined;
  private ended: Promise<unknown> | undefined;

  constructor(private readonly image: Image) {}

  /** Returns once systemd has finished starting up. */
  async boot(): Promise<void> {
    const { disk, kernel, initrd } = this.image;
    const sockets = mkdtempSync(join(dirname(disk), 'ports-'));
    const serial: string[] = [];
    for (const [number, { server }] of [this.console, this.agent, this.terminal].entries()) {
      await once(server.listen(`${sockets}/${number}`), 'listening');
      serial.push('-serial', `unix:${sockets}/${number}`);
    }
    const options = [
      ...['-accel', 'tcg', '-smp', '1', '-m', '1536', '-nic', 'none', '-no-reboot'],
      ...['-nodefaults', '-display', 'none', '-device', 'virtio-rng-pci', ...serial],
      ...['-drive', `file=${disk},format=raw,if=virtio,cache=unsafe`],
      ...['-kernel', kernel, '-initrd', initrd],
      // The kernel's early timer check can fail when the emulator is short of CPU.
      ...['-append', 'root=/dev/vda rw console=ttyS0 panic=-1 no_timer_check loglevel=5'],
    ];
    // timeout ends qemu even if this process is killed first.
    const limit = ['--foreground', '--kill-after=10', `${LIFE_LIMIT_SECONDS}`];
    this.qemu = spawn('timeout', [...limit, 'qemu-system-x86_64', ...options], {
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    this.ended = once(this.qemu, 'exit');
    await this.take(this.agent, /ready\0/, 'the agent');
    await this.attempt('systemctl is-system-running --wait');
  }

  /** Runs a script as root, under `bash -e`. */
  async attempt(script: string): Promise<{ status: number; output: string }> {
    this.agent.socket?.write(`${script}\0`);
    const [, status, output] = await this.take(this.agent, /^(\d+) ([^\0]*)\0/, script);
    return { status: Number(status), output };
  }

  /** Gives the output of a script that must succeed. */
  async sh(script: string): Promise<string> {
    const { status, output } = await this.attempt(script);
    if (status !== 0) throw new Error(`Status ${status} from: ${script}\n${output}`);
    return output;
  }

  /** Repeats a script until it succeeds. */
  async eventually(script: string): Promise<string> {
    const deadline = performance.now() + STEP_LIMIT_MS / 2;
    while (performance.now() < deadline) {
      const { status, output } = await this.attempt(script);
      if (status === 0) return output;
      await new Promise((resolve) => setTimeout(resolve, 500));
    }
    return this.sh(script);
  }

  /** Logs in at the terminal with a password, runs a command, and logs out. Gives what it printed. */
  async login(user: string, command: string): Promise<string> {
    const answer = async (prompt: RegExp, line: string) => {
      await this.take(this.terminal, prompt, `the prompt ${prompt}`);
      this.terminal.socket?.write(`${line}\n`);
    };
    await answer(/vm login: /, user);
    await answer(/Password: /, PASSWORD);
    // The markers are computed, so that the echo of this line does not match them.
    await answer(/~\$ /, `echo "<$((1))>"; ${command}; echo "<$((2))>"`);
    const [, output] = await this.take(this.terminal, /<1>([^]*)<2>/, command);
    await answer(/~\$ /, 'exit');
    return output.replaceAll('\r', '').trim();
  }

  /** Gives what the console showed from the request to the end. */
  async powerOff(): Promise<string> {
    this.console.text = '';
    this.agent.socket?.write('systemctl poweroff\0');
    const [shown] = await this.take(this.console, /^[^]*reboot: Power down/, 'the power-off');
    await this.ended;
    return shown;
  }

  get running(): boolean {
    return this.qemu?.exitCode === null && this.qemu.signalCode === null && !this.qemu.killed;
  }

  async destroy(): Promise<void> {
    this.qemu?.kill();
    await this.ended;
    for (const { server } of [this.console, this.agent, this.terminal]) server.close();
  }

  /** Waits for `pattern`, and consumes the port's text up to the end of the match. */
  private async take(port: SerialPort, pattern: RegExp, what: string): Promise<RegExpExecArray> {
    const settled = () => pattern.test(port.text) || !this.running;
    await until(what, settled, STEP_LIMIT_MS).catch(() => undefined);
    const match = pattern.exec(port.text);
    if (!match) {
      // Later steps then fail at once, instead of each waiting out the limit.
      this.qemu?.kill();
      const shown = `${this.console.text.slice(-3000)}\n${this.terminal.text.slice(-500)}`;
      throw new Error(`The VM hung or ended while we waited for: ${what}\n${shown}`);
    }
    port.text = port.text.slice(match.index + match[0].length);
    return match;
  }
}
