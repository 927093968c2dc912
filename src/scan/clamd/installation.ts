// Where distributions put clamd, so that the gate can know it and never stand in its way.

export const CLAMD = {
  processName: 'clamd',
  programs: ['/usr/sbin/clamd', '/usr/bin/clamd', '/usr/local/sbin/clamd'],
  /** Debian's unit, and every instance of Red Hat's clamd@.service. */
  cgroups: ['/system.slice/clamav-daemon.service', '/system.slice/system-clamd.slice/'],
};
