// Finds the compiled addon, and gives its system calls types. Nothing else loads a .node file.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Opener } from '../model/decision.js';
import type { KernelFeatures } from '../model/features.js';
import type { Raw } from '../model/raw.js';

/** What one read of a Unix socket gave. */
export type Received = [
  /** A character for each byte. Empty at the end of the stream. */
  text: string,
  /** A descriptor that came with it and is now the caller's, or -1. */
  fd: number,
  /** The sender's process id, or 0 where the kernel does not tell. */
  pid: number,
];

/** No call waits for a peer. A failed call throws an Error whose `code` is the errno's name. */
export interface SystemCalls {
  /** A connected, non-blocking stream socket with SO_PASSCRED. EAGAIN means a full backlog. */
  connectUnix(path: string): number;
  /** One sendmsg, with `passFd` attached unless it is -1. Gives the bytes sent, or -1 when full. */
  send(socket: number, data: Buffer, passFd: number): number;
  /** One recvmsg of up to 256 KiB, or null when nothing is waiting. */
  receive(socket: number): Received | null;
  /** The process that made the other end of a Unix socket. */
  peerOf(socket: number): Opener<Raw>;
  /** Calls back whenever `fd` is readable. Call the returned function before closing `fd`. */
  whenReadable(fd: number, callback: () => void): () => void;
  /** The same for POLLPRI, by which /proc/self/mountinfo announces a change. */
  whenUrgent(fd: number, callback: () => void): () => void;
  /** Sends to a socket path, or to `@name` if abstract. False when the receiver's queue is full. */
  sendDatagram(path: string, data: Buffer): boolean;
  /** The next names by kind, about `enough` of them unless the directory ends first. */
  listDirectory(
    fd: number,
    enough: number,
  ): Promise<Record<'file' | 'directory' | 'other', Raw[]> & { ended: boolean }>;
  /**
   * An O_PATH descriptor of the last directory that `names` lead to from the root, through no
   * symbolic link, and how many of them that took.
   */
  descend(names: Raw[]): Promise<{ fd: number; steps: number }>;
  /** Names are latin1 strings, a character for each byte. */
  readXattrs(fd: number): Promise<{ name: string; value: Buffer }[]>;
  writeXattr(fd: number, name: string, value: Buffer): void;
  setTimes(fd: number, accessedNs: bigint, modifiedNs: bigint): void;
  /** Has the kernel kill this process, even if stopped, unless this is called again in time. */
  killAfter(ms: number): void;
  /** Takes flock's exclusive lock, which lasts until the file is closed. False if another has it. */
  tryLock(fd: number): boolean;
  /**
   * Whether a descriptor or a mapping on this host can write to the file, which `fd` has open for
   * reading. Null where leases cannot tell. NFS and SMB say true unless the server has delegated it.
   */
  hasWriters(fd: number): Promise<boolean | null>;
  /** The ids of the processes whose list of mappings mentions that inode number or that path. */
  possibleMappersOf(inode: bigint, path: Raw): Promise<Raw[]>;
  /** For any close that may be slow: see native/threads/closer.h. */
  closeInBackground(fd: number): void;
  /**
   * Fills `buffer` on a thread of its own, and gives less only at the file's end. ENODATA means that
   * the reads ended before the file's size did.
   */
  readAt(fd: number, buffer: Buffer, position: number): Promise<number>;
  /** One read from the start of a local file. Gives -1 if that would wait, or has failed. */
  readWithoutWaiting(fd: number, buffer: Buffer): number;
  /** Whether all of a local file is in the page cache, where no read of it can fail. */
  isInMemory(fd: number): boolean;
  /** An empty file that is on no filesystem. clamd's log shows the end of `name`. */
  newMemoryFile(name: Raw): number;
  /** Unlike Node's stat, this sets off no automount. */
  isRegularFile(path: Raw): Promise<boolean>;
  /** Of a local file. Empty if its filesystem has none. */
  handleOf(fd: number): Raw;
  /** Of any length up to 16 KiB, and `...` with its end above that. Never call it in the daemon. */
  longPathOf(fd: number): Buffer;

  /** What this kernel offers. Throws EPERM without CAP_SYS_ADMIN, ENOSYS or EINVAL without fanotify. */
  probeKernel(): KernelFeatures;
  /** Ends the process without waiting for threads that a dead file server holds. */
  exitNow(status: number): never;
}

/** An open flag that Node does not name: refer to the file without opening it. */
export const O_PATH = 0o10000000;

const CANDIDATES = [
  '../../native/build/Release/fangate.node',
  `../../prebuilds/linux-${process.arch}/fangate.node`,
];

let loaded: SystemCalls | undefined;

export function addon(): SystemCalls {
  if (loaded) return loaded;
  const file =
    process.env['FANGATE_ADDON'] ??
    CANDIDATES.map((name) => fileURLToPath(new URL(name, import.meta.url))).find(existsSync);
  if (!file) throw new Error('The native addon is not built: run "npm run build".');
  return (loaded = createRequire(import.meta.url)(file) as SystemCalls);
}
