// Checks that this process can use fanotify, and says in one sentence what to do if it cannot.
import { addon } from './addon.js';
import type { KernelFeatures } from '../model/features.js';
import { codeOf, messageOf } from '../model/printable.js';

function remedy(error: unknown): string {
  switch (codeOf(error)) {
    case 'EPERM':
    case 'EACCES':
      return process.geteuid?.() === 0
        ? 'fanotify is not permitted here: give this process CAP_SYS_ADMIN in the initial user namespace, and a seccomp profile that allows fanotify.'
        : 'This needs root, since only root may use fanotify: run it with sudo.';
    case 'ENOSYS':
    case 'EINVAL':
      return 'This kernel has no fanotify permission events: use Linux 5.14 or later, built with CONFIG_FANOTIFY_ACCESS_PERMISSIONS.';
    case 'EMFILE':
      return 'No more fanotify groups can be made: raise the sysctl fs.fanotify.max_user_groups.';
    default:
      return `fanotify cannot be used here (${messageOf(error)}): run "fangate doctor".`;
  }
}

/** The kernel's optional features, less those that FANGATE_DISABLE names. */
export function requireFanotify(): KernelFeatures {
  const native = addon();
  let features: KernelFeatures;
  try {
    features = native.probeKernel();
  } catch (error) {
    throw new Error(remedy(error), { cause: error });
  }
  for (const name of process.env['FANGATE_DISABLE']?.split(',').filter(Boolean) ?? []) {
    if (!Object.hasOwn(features, name)) {
      throw new Error(
        `FANGATE_DISABLE names "${name}", which is none of ${Object.keys(features).join(', ')}.`,
      );
    }
    features[name as keyof KernelFeatures] = false;
  }
  return features;
}
