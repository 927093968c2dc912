// Filesystems that a test may mark. A fanotify mark covers a whole filesystem, so a mark on a plain
// temporary directory would put the machine's root behind the daemon under test.
//
//   const box = Sandbox.create();            // in vitest: testSandbox(), from fixtures.ts
//   const disk = box.mount('ext4', 'disk');  // names are relative to box.root, or absolute
//   const file = box.write('disk/a/b', eicar(), { uid: USER });
//   await box.close();                       // stops daemons and openers, then unmounts
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';

import * as raw from '../../src/model/raw.js';
import { run } from './project.js';

export const FILESYSTEMS = ['tmpfs', 'ext4', 'xfs', 'btrfs'] as const;
export type Filesystem = (typeof FILESYSTEMS)[number];

/** Images are sparse. mkfs.xfs takes nothing under 300 MiB. */
const IMAGE_BYTES = 512 * 2 ** 20;

function isWithin(path: string, directory: string): boolean {
  return raw.isWithin(raw.toRaw(path), raw.toRaw(directory));
}

function mounts(): { device: string; point: string }[] {
  const lines = fs.readFileSync('/proc/self/mountinfo', 'utf8').trim().split('\n');
  return lines.map((line) => {
    const [, , device = '', , point = ''] = line.split(' ');
    const unescape = (_: string, octal: string) => String.fromCharCode(parseInt(octal, 8));
    return { device, point: point.replace(/\\([0-7]{3})/g, unescape) };
  });
}

/** Like realpath, for a path whose end, or whose link's target, may not exist yet. */
function destination(path: string, links = 40): string {
  if (fs.existsSync(path)) return fs.realpathSync.native(path);
  const parent = destination(dirname(path), links);
  const last = join(parent, basename(path));
  if (!fs.lstatSync(last, { throwIfNoEntry: false })?.isSymbolicLink()) return last;
  if (links === 0) throw new Error(`Refused: ${path} is a loop of links.`);
  const target = fs.readlinkSync(last);
  return destination(target.startsWith('/') ? target : `${parent}/${target}`, links - 1);
}

export class Sandbox {
  /** The base tmpfs, open to all users. Watches go at or below it. */
  readonly root: string;
  /** A second tmpfs, never watched: for policies, sockets, images and other programs' files. */
  readonly aside: string;
  private readonly devices = new Set<string>();
  private readonly cleanups: (() => unknown)[] = [];
  /** Daemons that may still hold marks. Nothing is unmounted while there is one. */
  readonly daemons = new Set<{ stop(): Promise<unknown> }>();

  private constructor(private readonly home: string) {
    this.root = join(home, 'root');
    this.aside = join(home, 'aside');
  }

  static create(): Sandbox {
    const outer = process.env['FANGATE_OUTER_MOUNT_NS'];
    if (!outer || outer === fs.readlinkSync('/proc/self/ns/mnt')) {
      throw new Error('This mounts filesystems: run it through scripts/isolated, as root.');
    }
    const box = new Sandbox(fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'fangate-'))));
    fs.chmodSync(box.home, 0o755);
    for (const point of [box.root, box.aside]) {
      fs.mkdirSync(point);
      run('mount', '-t', 'tmpfs', '-o', 'mode=777', 'sandbox', point);
    }
    for (const { device, point } of mounts())
      if (isWithin(point, box.home)) box.devices.add(device);
    return box;
  }

  path(...names: string[]): string {
    return resolve(this.root, ...names);
  }

  /** Makes a directory and its parents, open to all users. */
  mkdir(name: string): string {
    const path = this.path(name);
    if (fs.existsSync(path)) return path;
    this.mkdir(dirname(path));
    fs.mkdirSync(path);
    fs.chmodSync(path, 0o777);
    return path;
  }

  /** Writes a file from this process, which no daemon exempts. By default it is root's, 0755. */
  write(name: string, content: string | Buffer, { mode = 0o755, uid = 0 } = {}): string {
    const path = this.path(name);
    this.mkdir(dirname(path));
    fs.writeFileSync(path, content);
    fs.chownSync(path, uid, uid);
    fs.chmodSync(path, mode);
    return path;
  }

  /** A new, empty directory in `aside`. */
  scratch(prefix = 'scratch'): string {
    const path = fs.mkdtempSync(join(this.aside, `${prefix}-`));
    fs.chmodSync(path, 0o755);
    return path;
  }

  /** Mounts a new, empty filesystem. */
  mount(type: Filesystem, name: string): string {
    const path = type === 'tmpfs' ? this.mountTmpfs(name) : this.mountImage(this.image(type), name);
    fs.chmodSync(path, 0o777);
    return path;
  }

  /** An image file holding an empty filesystem, for a test that mounts it more than once. */
  image(type: Exclude<Filesystem, 'tmpfs'>, bytes = IMAGE_BYTES, ...options: string[]): string {
    const image = join(this.scratch(type), 'image');
    fs.writeFileSync(image, '');
    fs.truncateSync(image, bytes);
    run(`mkfs.${type}`, '-q', ...options, image);
    return image;
  }

  /** Keeps an image on one loop device, which another process could take between two mounts. */
  attach(image: string): string {
    const device = run('losetup', '--find', '--show', image).trim();
    this.defer(() => run('losetup', '--detach', device));
    return image;
  }

  mountImage(image: string, name: string): string {
    return this.mountWith(name, (point) => run('mount', '-o', 'loop', image, point));
  }

  /** Mounts an overlay. Its layers are in `aside`; a `lower` that is given may be filled first. */
  overlay(name: string, lower = this.scratch('lower')) {
    const [upper, work] = [this.scratch('upper'), this.scratch('work')];
    fs.chmodSync(upper, 0o777);
    const layers = `lowerdir=${lower},upperdir=${upper},workdir=${work}`;
    const mount = (point: string) => run('mount', '-t', 'overlay', '-o', layers, 'overlay', point);
    return { merged: this.mountWith(name, mount), lower, upper };
  }

  /** Shows a part of the sandbox in a second place. */
  bind(source: string, name: string): string {
    const from = this.inside(this.path(source), this.home);
    const point = this.mkdir(this.inside(this.path(name), this.home));
    run('mount', '--bind', from, point);
    return point;
  }

  /** Has `mount` put a new filesystem of any kind on a directory, and counts it as the sandbox's. */
  mountWith(name: string, mount: (point: string) => unknown): string {
    const point = this.mkdir(this.inside(this.path(name), this.home));
    const known = new Set(mounts().map(({ device }) => device));
    mount(point);
    const made = mounts().findLast((each) => each.point === point);
    if (!made || known.has(made.device)) throw new Error(`${point} holds no new filesystem.`);
    this.devices.add(made.device);
    return point;
  }

  /** Throws when the filesystem is busy. */
  umount(name: string): void {
    const point = this.inside(this.path(name), this.home);
    if (point === this.root) throw new Error('Refused: the base tmpfs must outlive every daemon.');
    run('umount', point);
  }

  /** Throws unless a watch on `path` can mark only filesystems that this sandbox made. */
  checkWatch(path: unknown): void {
    if (typeof path !== 'string' || !path.startsWith('/')) {
      throw new Error(`Refused: the watch ${JSON.stringify(path)} is not an absolute path.`);
    }
    // `..` after a link leads elsewhere for the kernel than for a reader of the text.
    for (const reading of [path, resolve(path)]) this.inside(reading, this.root);
    const below = mounts().filter(({ point }) => isWithin(point, this.root));
    if (!below.some(({ point }) => point === this.root)) {
      throw new Error('Refused: the base tmpfs is not mounted.');
    }
    const foreign = below.find(({ device }) => !this.devices.has(device));
    if (foreign) throw new Error(`Refused: the sandbox did not make what is on ${foreign.point}.`);
  }

  /** Runs at close, last first: after the daemons have stopped and before anything is unmounted. */
  defer(cleanup: () => unknown): void {
    this.cleanups.push(cleanup);
  }

  /** Goes on past a failure, and throws the first at the end. */
  async close(): Promise<void> {
    const failures: unknown[] = [];
    const stops = [...this.daemons].map((daemon) => () => daemon.stop());
    for (const step of [...stops, ...this.cleanups.splice(0).reverse(), () => this.unmountAll()]) {
      try {
        await step();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }

  private mountTmpfs(name: string): string {
    return this.mountWith(name, (point) => run('mount', '-t', 'tmpfs', 'sandbox', point));
  }

  private inside(path: string, directory: string): string {
    const real = destination(path);
    if (!isWithin(real, directory)) throw new Error(`Refused: ${path} is outside the sandbox.`);
    return real;
  }

  private unmountAll(): void {
    // With the base gone, a live daemon would watch the directory beneath it: the machine's own.
    if (this.daemons.size > 0) throw new Error('A daemon would not die: its mounts are left.');
    if (!fs.existsSync(this.home)) return;
    for (const point of [this.root, this.aside]) {
      while (mounts().some((each) => each.point === point)) run('umount', '--lazy', point);
      fs.rmdirSync(point);
    }
    fs.rmdirSync(this.home);
  }
}
