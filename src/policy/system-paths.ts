// What a host opens on its way to starting the daemon, and the guard therefore leaves open.
import { takesAllOf } from './advice/globs.js';

const SYSTEM = '/bin /boot /etc /lib /lib64 /run /sbin /usr /var/cache /var/lib /var/log'.split(
  ' ',
);

function depthOf(path: string): number {
  return path.split('/').filter(Boolean).length;
}

/** Those that a watch holds whole. A watch further down in one of them is guarded like any other. */
export function systemPathsIn(watch: string): string[] {
  return SYSTEM.filter(
    (path) => takesAllOf(watch.replace(/\*+/g, '*'), path) && depthOf(watch) <= depthOf(path),
  );
}
