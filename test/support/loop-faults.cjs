// Loaded into a daemon with --require. SIGUSR2 then blocks its event loop for 5 s, or throws there.
const faults = {
  block: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5000),
  throw: () => {
    throw new Error('planted by a test');
  },
};
process.on('SIGUSR2', faults[process.env.FANGATE_TEST_LOOP_FAULT]);
