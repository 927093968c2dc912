// Notes on where the watches lead.
import { dirname } from 'node:path';
import { isWithin, toRaw } from '../../model/raw.js';
import type { Inspection } from '../load.js';
import { quote } from '../suggest.js';
import { foreignSyntaxIn, hasWildcard } from './globs.js';
import type { Host } from './host.js';

/** For each watch. Users can make any number of links that are not followed. */
const MAX_NOTES = 10;

export function noteWatchPaths({ policy, findings }: Inspection, host: Host): void {
  const firsts = new Map<string, number>();
  for (const [at, watch] of policy.watch.entries()) {
    const { path, mode, fallback, optional } = watch;
    const key = ['watch', at, 'path'];
    const { places, absent, notes } = host.reachOf(watch);
    for (const note of notes.slice(0, MAX_NOTES)) findings.note(key, note);
    if (path.includes('**')) {
      const above = quote(dirname(`${path.slice(0, path.indexOf('**'))}*`));
      const remedy = `write ${above}, which covers all below it, or one * for each level`;
      findings.note(key, `in a watch's path ** stands for one name, as * does; ${remedy}`);
    }
    if (absent) {
      const foreign = foreignSyntaxIn(path);
      const lack = hasWildcard(path)
        ? 'matches no directory; one is covered once it appears'
        : 'does not exist; it is covered once it appears';
      if (foreign) findings.note(key, foreign);
      else if (!optional) {
        findings.note(key, `${quote(path)} ${lack}. If it need not be there, add optional: true`);
      }
    }
    const idle = places.find(({ leftOut }) => leftOut);
    if (idle) {
      findings.note(
        key,
        `${quote(idle.path)} is on ${idle.type}, which is not watched (${idle.leftOut}); only what is mounted below it can be`,
      );
    }
    // A watch that names one of a wildcard's directories is how that one gets its own settings.
    for (const place of hasWildcard(path) ? [] : places) {
      const first = firsts.get(place.path);
      if (first === undefined) firsts.set(place.path, at);
      else {
        const other = findings.refer(['watch', first, 'path'], key);
        findings.note(
          key,
          `this leads to the same place as the watch on ${other}; keep one of them`,
        );
      }
    }
    const paths = [path, ...places.map((place) => place.path)];
    const vital = ['/usr', '/etc'].some((directory) =>
      paths.some((each) => isWithin(toRaw(directory), toRaw(each))),
    );
    if (vital && mode === 'enforce' && fallback.error === 'deny') {
      findings.note(
        key,
        'with fallback.error deny, nobody may be able to log in while clamd is down',
      );
    }
  }
}
