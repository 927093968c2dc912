// The optional parts of the kernel. FANGATE_DISABLE and `status --json` use these names.

export interface KernelFeatures {
  /** FAN_MARK_EVICTABLE, for the kernel cache. */
  evictable_marks: boolean;
  /** FAN_REPORT_DFID_NAME, for files that are moved in and for changes of owner or mode. */
  directory_events: boolean;
  /** Read leases, which show that a file has no writer. Without them only root's files are cached. */
  leases: boolean;
  /** /proc/TID/syscall, which tells a write-only open from any other. */
  open_flags: boolean;
  /** A change always moves a ctime that has been looked at, even within one clock tick. */
  fine_timestamps: boolean;
  /** PIDFD_GET_INFO, which names an opener for less than /proc/TID/status. */
  process_info: boolean;
}
