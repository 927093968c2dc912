// Finds the overlays that can share a lane. Reading an overlay's event opens a file of one of its
// layers, so a lane would wait for itself if a layer were another of its overlays.
import { realpath } from 'node:fs/promises';
import { bytesOf, fromLatin1, latin1Of, type Raw, toRaw } from '../model/raw.js';
import { within } from '../sys/within.js';
import { laneKindOf } from './kinds.js';
import { type Mount, MountTree, readOuterMounts, unescape } from './mountinfo.js';

const PATIENCE_MS = 1000;

/** Null if any is spelt in a way that cannot be followed. */
function layersOf({ superOptions }: Mount): Raw[] | null {
  const layers = superOptions
    .flatMap((option) => /^(?:lower|upper|data)dir\+?=(.*)/s.exec(option)?.[1]?.split(':') ?? [])
    .filter(Boolean)
    .map((layer) => unescape(layer));
  const plain = (layer: string): boolean => layer.startsWith('/') && !layer.includes('\\');
  return layers.length > 0 && layers.every(plain) ? layers.map(fromLatin1) : null;
}

function allLocal(paths: Raw[], tree: MountTree): boolean {
  return paths.every((path) => laneKindOf(tree.mountAt(path)?.type ?? '') === 'local');
}

export async function hasOnlyLocalLayers(mount: Mount, tree: MountTree): Promise<boolean> {
  const layers = layersOf(mount);
  if (!layers) return false;
  if (allLocal(layers, tree)) {
    const resolving = Promise.all(layers.map((layer) => realpath(bytesOf(layer), 'buffer')));
    const real = await within(PATIENCE_MS, resolving).catch(() => undefined);
    if (real) return allLocal(real.map(toRaw), tree);
  }
  // In a container the layers are named as the host sees them.
  const outer = readOuterMounts();
  const elsewhere = outer.some(({ id, device }) => device === mount.device && id !== mount.id);
  return (
    elsewhere &&
    !layers.some((layer) => latin1Of(layer).includes('/..')) &&
    allLocal(layers, new MountTree(outer))
  );
}
