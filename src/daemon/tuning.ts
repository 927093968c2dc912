// Sets this process up for a life in which other processes wait on it.
import { setPriority } from 'node:os';
import { setFlagsFromString } from 'node:v8';

/** Call before the daemon's modules are loaded, since loading them already grows the heap. */
export function tuneProcess(): void {
  // Left alone, V8 grows its young generation to 48 MiB under any steady stream of scans.
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=25');
  // Optimising the store's SQLite would cost 20 MiB, to save microseconds.
  setFlagsFromString('--liftoff-only');
  try {
    // Each answer wakes every waiting opener, so a crowd of them would starve this thread.
    setPriority(-5);
  } catch {
    // Without CAP_SYS_NICE it stays as it is.
  }
}
