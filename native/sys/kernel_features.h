// Finds out, by trying them, which optional parts of the kernel are there.
#pragma once

namespace fangate {

// src/model/features.ts says what each is for.
struct Features {
  bool evictable_marks = false;
  bool directory_events = false;
  bool leases = false;
  bool open_flags = false;
  bool fine_timestamps = false;
  bool process_info = false;
  bool directory_marks = false;
  bool open_errors = false;
  bool exec_events = false;
};

// Throws if there are no permission events to be had at all. Places no mark.
Features ProbeKernel();

}  // namespace fangate
