// The optional parts of the kernel. FANGATE_DISABLE and `status --json` use these names.

export interface KernelFeatures {
  /** FAN_MARK_EVICTABLE. No mark uses it, but only a kernel this new is trusted with verdicts. */
  evictable_marks: boolean;
  /** FAN_REPORT_DFID_NAME, for events that open no file, and so for every mark but a filesystem's. */
  directory_events: boolean;
  /** Read leases, which show that a file has no writer. Without them only root's files are cached. */
  leases: boolean;
  /** /proc/TID/syscall, which tells a write-only open from any other. */
  open_flags: boolean;
  /** A change always moves a ctime that has been looked at, even within one clock tick. */
  fine_timestamps: boolean;
  /** PIDFD_GET_INFO, which names an opener for less than /proc/TID/status. */
  process_info: boolean;
  /** FAN_MARK_IGNORE, which leaves all the files of a directory to the kernel. */
  directory_marks: boolean;
  /** FAN_REPORT_FD_ERROR, which says whom the kernel denied when it could not open a file for us. */
  open_errors: boolean;
  /** The process connector, by which monitor mode names a program that has gone. */
  exec_events: boolean;
}
