// Sets this process up for a life in which other processes wait on it.
import { setPriority } from 'node:os';
import { setFlagsFromString } from 'node:v8';

/** Left alone, V8 grows it to 48 MiB under any steady stream of scans. */
function keepYoungGenerationSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}

/** Call before the daemon's modules are loaded, since loading them already grows the heap. */
export function tuneProcess(): void {
  keepYoungGenerationSmall();
  // V8 undoes that whenever it sets up a heap, at some moment of a worker's start.
  process.on('worker', (worker) => {
    const again = setInterval(keepYoungGenerationSmall, 1).unref();
    const started = (): void => {
      clearInterval(again);
      keepYoungGenerationSmall();
    };
    worker.once('online', started).once('exit', started);
  });
  setFlagsFromString('--heap-growing-percent=25');
  // Optimising the store's SQLite would cost 20 MiB, to save microseconds.
  setFlagsFromString('--no-wasm-tier-up');
  setFlagsFromString('--no-wasm-dynamic-tiering');
  try {
    // Each answer wakes every waiting opener, so a crowd of them would starve this thread.
    setPriority(-5);
  } catch {
    // Without CAP_SYS_NICE it stays as it is.
  }
}
