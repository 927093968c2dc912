// Keeps a sanitizer's runtime, and the addon that needs it, from the programs that a daemon starts:
// sh crashes with TSan preloaded. A worker thread runs this file too, but has the runtime already.
if (require('node:worker_threads').isMainThread) {
  if (process.env.FANGATE_TEST_UNSANITIZED) delete process.env.FANGATE_ADDON;
  if (process.env.LD_PRELOAD) process.env.FANGATE_TEST_UNSANITIZED = '1';
  delete process.env.LD_PRELOAD;
}
