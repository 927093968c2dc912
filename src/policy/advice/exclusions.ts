// Notes on excluded paths and filesystem types that exclude nothing, or a whole watch.
import type { Watch } from '../../model/watch.js';
import type { Inspection } from '../load.js';
import { closest, quote } from '../suggest.js';
import { foreignSyntaxIn, mayOverlap, takesAllOf } from './globs.js';
import type { Host } from './host.js';

/** Another host of the fleet may have these, and this one loads a driver only when it needs it. */
const USUAL_TYPES =
  `9p afs aufs bcachefs beegfs btrfs ceph cifs drvfs ecryptfs erofs exfat ext2 ext3
  ext4 f2fs fuse fuseblk gfs2 gpfs hfs hfsplus iso9660 jffs2 jfs lustre msdos nfs nfs4 nilfs2 ntfs
  ntfs3 ocfs2 overlay ramfs reiserfs smb3 squashfs tmpfs ubifs udf vboxsf vfat virtiofs vxfs xfs
  zfs`.split(/\s+/);

/** What people call a type, and what the mount table does. */
const NICKNAMES: [RegExp, string][] = [
  [/^(smb.*|samba)$/, 'cifs'],
  [/^nfsv?4/, 'nfs4'],
  [/^fat/, 'vfat'],
  [/^ntfs-3g$/, 'fuseblk'],
  [/^(sshfs|s3fs|glusterfs|rclone|gvfsd-fuse|mergerfs|gocryptfs|encfs|bindfs|gcsfuse)$/, 'fuse.$1'],
];

function whyNoType(type: string, excluded: string[], known: string[]): string | undefined {
  if (type === 'nfs' && !excluded.includes('nfs4'))
    return 'NFS version 4 is another type; add nfs4';
  if (type.startsWith('/')) return 'this is a path, not a type; list it under exclude.paths';
  if (/[*?]/.test(type)) return 'a type takes no wildcards; fuse alone stands for every fuse.NAME';
  if (known.includes(type) || /^fuse(blk)?\../.test(type)) return undefined;
  const [nickname, name = ''] = NICKNAMES.find(([spelling]) => spelling.test(type)) ?? [];
  const guess = nickname ? name.replace('$1', type) : closest(type, known);
  const remedy = guess ? `did you mean ${quote(guess)}?` : 'write it as findmnt shows it';
  return `${quote(type)} is no type of filesystem that this host knows; ${remedy}`;
}

/** A watch, under each of its names. */
interface Area {
  watch: Watch;
  names: string[];
}

/** `globs` are one glob's spellings. `own` is the watch that has it, if it is not for all. */
function whyIdle(globs: string[], areas: Area[], own?: Area): string | undefined {
  const touches = ({ names }: Area): boolean =>
    globs.some((glob) => names.some((name) => mayOverlap(glob, name)));
  const reached = own ? [own] : areas;
  const emptied = reached.filter(({ names }) =>
    names.every((name) => globs.some((glob) => takesAllOf(glob, name))),
  );
  if (emptied.length > 0) {
    const paths = emptied.map(({ watch }) => quote(watch.path)).join(', ');
    return `this excludes all of the watch${emptied.length > 1 ? 'es' : ''} ${paths}; name less`;
  }
  if (!reached.some(touches)) {
    return own
      ? `this is outside the watch ${quote(own.watch.path)}; write the whole path of something in it`
      : 'this is outside every watch, so it excludes nothing; write the real path, or remove it';
  }
  const isIn = (path: string, { names }: Area): boolean =>
    names.some((name) => takesAllOf(name, path));
  const inner = areas.find(
    (area) =>
      own &&
      !own.names.some((name) => isIn(name, area)) &&
      globs.some((glob) => isIn(glob.replace(/[^/]*\*\*.*/s, ''), area)),
  );
  return (
    inner &&
    `this is in the watch ${quote(inner.watch.path)}, which wins there; move it to that one`
  );
}

export function noteExclusions({ policy, findings }: Inspection, host: Host): void {
  const areas = policy.watch.map((watch): Area => {
    const { pattern, places } = host.reachOf(watch);
    // What a wildcard matches today adds nothing to its pattern, unless a link leads elsewhere.
    const elsewhere = places.map(({ path }) => path).filter((path) => !takesAllOf(pattern, path));
    return { watch, names: [pattern, ...elsewhere] };
  });
  for (const [index, own] of [undefined, ...areas].entries()) {
    const { exclude } = own?.watch ?? policy;
    const spellings = host.spellingsOf(exclude);
    for (const [at, glob] of exclude.paths.entries()) {
      const why = foreignSyntaxIn(glob) ?? whyIdle(spellings.get(glob) ?? [glob], areas, own);
      if (why) findings.note([...(own ? ['watch', index - 1] : []), 'exclude', 'paths', at], why);
    }
  }
  const { filesystems } = policy.exclude;
  const known = [...USUAL_TYPES, ...host.types];
  for (const [at, type] of filesystems.entries()) {
    const why = whyNoType(type, filesystems, known);
    if (why) findings.note(['exclude', 'filesystems', at], why);
  }
}
