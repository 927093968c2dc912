// Loaded into a daemon with --require. SIGUSR2 then blocks its event loop for 5 s, throws there, or
// has its next read of the mount table fail.
const faults = {
  block: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5000),
  throw: () => {
    throw new Error('planted by a test');
  },
  unreadable_mounts: () => {
    const fs = process.getBuiltinModule('fs');
    const { syncBuiltinESMExports } = process.getBuiltinModule('module');
    const { readFileSync } = fs;
    fs.readFileSync = (path, ...rest) => {
      if (path !== '/proc/self/mountinfo') return readFileSync(path, ...rest);
      fs.readFileSync = readFileSync;
      syncBuiltinESMExports();
      throw new Error('planted by a test');
    };
    syncBuiltinESMExports();
    process.stderr.write('armed\n');
  },
};
process.on('SIGUSR2', faults[process.env.FANGATE_TEST_LOOP_FAULT]);
