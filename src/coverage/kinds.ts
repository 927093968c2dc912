// What each type of filesystem can be trusted with.
import type { LaneKind } from '../gate/protocol.js';
import type { Mount } from './mountinfo.js';

/** They hold no files that anyone stores. */
export const PSEUDO_TYPES: ReadonlySet<string> = new Set(
  `autofs binder binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs fuse.lxcfs
   fusectl hugetlbfs mqueue nfsd nsfs proc pstore resctrl rpc_pipefs securityfs selinuxfs sysfs
   tracefs`.split(/\s+/),
);

const LOCAL_TYPES: ReadonlySet<string> = new Set(
  `bcachefs btrfs erofs exfat ext2 ext3 ext4 f2fs iso9660 jfs msdos ntfs3 ramfs rootfs squashfs
   tmpfs udf vfat xfs zfs`.split(/\s+/),
);

/** A type that we do not know may have a server behind it. */
export function laneKindOf(type: string): LaneKind {
  if (LOCAL_TYPES.has(type)) return 'local';
  return type === 'overlay' ? 'overlay' : 'remote';
}

/** Whether a call on a file of this mount can wait for a server. */
export function isRemote(mount: Mount | undefined): boolean {
  return !mount || laneKindOf(mount.type) === 'remote';
}

/** The uid of a FUSE mount's owner, unless that is root. Its server says what that user likes. */
export function userBehind(mount: Mount | undefined): string | undefined {
  if (!mount?.type.startsWith('fuse')) return undefined;
  const option = mount.superOptions.find((each) => each.startsWith('user_id='));
  return option === 'user_id=0' ? undefined : option?.slice('user_id='.length);
}

/** For scanPath. */
export function serverOf(mount: Mount | undefined): string | null {
  return isRemote(mount) ? (mount?.device ?? '') : null;
}

/** It holds nothing until it is used, and then a mount of another type comes on top. */
export function isAutomount({ type }: Mount): boolean {
  return type === 'autofs';
}

/** Whether its files can carry device numbers other than the one in the mount table. */
export function hasSubvolumes(type: string): boolean {
  return type === 'btrfs' || type === 'bcachefs' || type === 'overlay';
}

/** Why a mount is never marked, or null if it is to be. */
export function whyLeftOut({ type, superOptions }: Mount, excludedTypes: string[]): string | null {
  const family = type.replace(/\..*/s, '');
  if (PSEUDO_TYPES.has(type)) return 'a pseudo filesystem';
  if (excludedTypes.includes(type) || excludedTypes.includes(family)) {
    return 'its type is in exclude.filesystems';
  }
  // The kernel would deny every open that it cannot repeat as root.
  const openToRoot = superOptions.includes('allow_other') || superOptions.includes('user_id=0');
  if (/^fuse(blk)?$/.test(family) && !openToRoot) {
    return 'a FUSE mount without allow_other, which root may not read';
  }
  return null;
}

/** Of a filesystem that cannot name its files by handle, in a watch that scans writes. */
export const UNHEARD_MOVES =
  'files that are moved in are not scanned until they are opened, and one that is moved out just after its close may be missed';
