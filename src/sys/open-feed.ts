// The addon's feed of who opens the files in a directory. See native/sys/open_feed.h.
import type { Raw } from '../model/raw.js';
import { addon } from './addon.js';

export interface FileUse {
  /** A process or a thread. */
  user: number;
  opened: boolean;
  written: boolean;
  /** In the user's view. It and the rest are as they were when the event was read. */
  path: Raw;
  ino: bigint;
  size: bigint;
  ctimeNs: bigint;
}

export interface FileUses {
  byProcess: FileUse[];
  /** Opens only. */
  byThread: FileUse[];
  lost: boolean;
}

export interface OpenFeed {
  /** One of them is readable while there are events. */
  descriptors: number[];
  /** A file, or the files in a directory. */
  add(path: string): Promise<void>;
  hasUnread(): boolean;
  drain(): Promise<FileUses>;
  close(): Promise<void>;
}

export interface OpenFeedCalls {
  newOpenFeed(): OpenFeed;
}

/** Throws EPERM without CAP_SYS_ADMIN, and EMFILE when no fanotify group is to be had. */
export function newOpenFeed(): OpenFeed {
  return (addon() as unknown as OpenFeedCalls).newOpenFeed();
}
