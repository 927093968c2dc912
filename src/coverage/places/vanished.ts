// A watched directory that is removed is often made anew at once. Its filesystem stays marked for a
// while, so that no file opens unchecked before we have heard of the new one.
import type { Mount, MountTree } from '../mountinfo.js';
import type { PlacedWatch } from '../plan.js';

const LINGER_MS = 30_000;

export class Vanished {
  /** By each watch's path as it is written. `since` is set once it has gone. */
  private known = new Map<string, { mount: Mount; since?: number }>();

  /** Call with every round's places. It sets `lingersOn` in those that have just gone. */
  amend(places: PlacedWatch[], tree: MountTree): PlacedWatch[] {
    const [before, now] = [this.known, performance.now()];
    this.known = new Map();
    return places.map((place) => {
      const { watch, path, problem, absent, isMatch } = place;
      const mount = isMatch ? undefined : tree.mountAt(path);
      if (!mount) return place;
      if (!problem) this.known.set(watch.path, { mount });
      const { mount: last, since = now } = before.get(watch.path) ?? {};
      const isSame = last?.id === mount.id && last.device === mount.device;
      if (!absent || !isSame || now - since > LINGER_MS) return place;
      this.known.set(watch.path, { mount, since });
      return { ...place, lingersOn: mount };
    });
  }
}
