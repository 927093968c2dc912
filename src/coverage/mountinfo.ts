// The mount table, and which mount a path leads to.
import { readFileSync } from 'node:fs';
import { childOf, fromLatin1, latin1Of, NO_NAME, type Raw, ROOT } from '../model/raw.js';

export const MOUNTINFO = '/proc/self/mountinfo';

export interface Mount {
  id: number;
  parent: number;
  /** `MAJOR:MINOR` of the filesystem. */
  device: string;
  /** The directory of the filesystem that appears at `point`. */
  root: Raw;
  point: Raw;
  /** Such as `shared:1` and `master:2`. */
  propagation: string[];
  type: string;
  superOptions: string[];
}

const LINE = /^(\d+) (\d+) (\d+:\d+) ([^ ]+) ([^ ]+) [^ ]+((?: [^ ]+)*?) - ([^ ]+) [^ ]* ([^ ]*)/;

export function unescape(field = ''): string {
  return field.replace(/\\([0-3][0-7]{2})/g, (_, octal: string) =>
    String.fromCharCode(parseInt(octal, 8)),
  );
}

/** Lines that are not mounts are left out. */
export function parseMountinfo(text: string): Mount[] {
  return text.split('\n').flatMap((line) => {
    const match = LINE.exec(line);
    if (!match) return [];
    const [, id, parent, device = '', root, point, optional = '', type, options = ''] = match;
    return {
      id: Number(id),
      parent: Number(parent),
      device,
      root: fromLatin1(unescape(root)),
      point: fromLatin1(unescape(point)),
      propagation: optional.split(' ').slice(1),
      type: unescape(type),
      superOptions: options.split(','),
    };
  });
}

/** The kernel serves this file from memory, so reading it never waits for a filesystem. */
export function readMounts(): Mount[] {
  return parseMountinfo(readFileSync(MOUNTINFO, 'latin1'));
}

/** What process 1 sees, which in a container may be the host's table. Empty if it will not say. */
export function readOuterMounts(): Mount[] {
  try {
    return parseMountinfo(readFileSync('/proc/1/mountinfo', 'latin1'));
  } catch {
    return [];
  }
}

/** The root is its own parent. */
export function parentOf(path: Raw): Raw {
  const text = latin1Of(path);
  return fromLatin1(text.slice(0, Math.max(text.lastIndexOf('/'), 1)));
}

/** A path, and then each directory above it. */
export function* upFrom(path: Raw): Generator<Raw> {
  yield path;
  for (let parent; (parent = parentOf(path)) !== path; path = parent) yield parent;
}

export class MountTree {
  private readonly byPlace = new Map<string, Mount>();
  private readonly byId: Map<number, Mount>;
  private byAncestor: Map<Raw, Mount[]> | undefined;

  constructor(readonly mounts: Mount[]) {
    this.byId = new Map(mounts.map((mount) => [mount.id, mount]));
    for (const mount of mounts) {
      const onTop = !this.byId.has(mount.parent) || mount.parent === mount.id;
      this.byPlace.set(`${onTop ? '' : mount.parent} ${latin1Of(mount.point)}`, mount);
    }
  }

  /** Follows an absolute path without symbolic links as the kernel would, into each mount on it. */
  mountAt(path: Raw): Mount | undefined {
    let current: Mount | undefined;
    let walked = '';
    for (const name of path === ROOT ? [''] : latin1Of(path).split('/')) {
      walked += walked.endsWith('/') ? name : `/${name}`;
      for (let next; (next = this.byPlace.get(`${current?.id ?? ''} ${walked}`));) current = next;
    }
    return current;
  }

  /** The mount that it is mounted on. */
  under(mount: Mount): Mount | undefined {
    return mount.parent === mount.id ? undefined : this.byId.get(mount.parent);
  }

  /** The visible mounts at or below a path. */
  within(path: Raw): Mount[] {
    if (!this.byAncestor) {
      this.byAncestor = new Map();
      for (const mount of this.mounts.filter((each) => this.isVisible(each))) {
        for (const above of upFrom(mount.point))
          if (!this.byAncestor.get(above)?.push(mount)) this.byAncestor.set(above, [mount]);
      }
    }
    return this.byAncestor.get(path) ?? [];
  }

  /** The names in a directory that lead to a mount. */
  namesIn(directory: Raw): Raw[] {
    const start = latin1Of(childOf(directory, NO_NAME)).length;
    const names = this.within(directory).map(
      ({ point }) => latin1Of(point).slice(start).split('/')[0] ?? '',
    );
    return [...new Set(names)].filter(Boolean).map(fromLatin1);
  }

  /** False for a mount that another one hides. */
  isVisible(mount: Mount): boolean {
    return this.mountAt(mount.point) === mount;
  }
}
