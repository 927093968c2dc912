// Takes, restores or deletes a file with the built store, printing each call that changes a filesystem, and
// kills itself before the call with the given number.
import { openSync, writeSync } from 'node:fs';
import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { Quarantine } from '../../../dist/quarantine/store.js';

const [action, directory, target, fatalStep] = process.argv.slice(2);
let steps = 0;

function watch(owner, calls) {
  for (const call of calls) {
    const real = owner[call];
    owner[call] = function (...args) {
      if (++steps === Number(fatalStep)) process.kill(process.pid, 'SIGKILL');
      writeSync(1, `${call}\n`);
      return real.apply(this, args);
    };
  }
}

const handle = await fs.open('/dev/null');
watch(Object.getPrototypeOf(handle), ['writeFile', 'sync']);
await handle.close();
watch(fs, ['mkdir', 'rename', 'link', 'unlink', 'rmdir', 'rm']);
syncBuiltinESMExports();

const store = new Quarantine(directory);
if (action === 'restore') await store.restore(target);
else if (action === 'delete') await store.delete(target);
else {
  const opener = { pid: 0, uid: -1, exe: '', login_uid: -1, cgroup: '' };
  const detection = { path: Buffer.from(target), file_id: '', access: 'open', opener };
  const idle = {
    sizeBytes: Infinity,
    unchanged: async () => true,
    hasWriter: async () => false,
    postpone() {},
  };
  await store.take(detection, { fd: openSync(target, 'r'), ...idle });
}
