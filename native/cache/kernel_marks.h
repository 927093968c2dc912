// The marks that a local lane puts on single files and directories, to keep opens away from its
// queue, and the thread that takes them back.
//
// Each pins its inode, so their number is bounded. None is evictable: a process that lists such a
// mark in fdinfo during an unmount, as lsof does, can deadlock the kernel (seen on Linux 6.18).
//
// The methods are for the lane's thread. None waits: while the keeper is at work, no file is
// marked, and directories are left for it to mark.
#pragma once

#include <functional>
#include <memory>
#include <unordered_set>

#include "cache/file_marks.h"
#include "scope/scope.h"
#include "sys/recent.h"
#include "threads/worker.h"

namespace fangate {

class KernelMarks {
 public:
  KernelMarks(uint32_t lane, LaneRole role, MarkGroups groups, SharedRules rules, int channel,
              Counters& counters);

  void Configure(const SharedRules& rules);

  // For a file that was found clean at `scanned`. Returns false if it does not qualify.
  bool LeaveToKernel(const FileProbe& file, Clock::time_point scanned);

  // Has a clean file's opens come to the express group, and back. False on failure.
  void SendExpress(const FileProbe& file, uint64_t events);
  bool LeaveExpress(const FileProbe& file);

  void IgnoreReadCloses(const FileProbe& file);

  // Call for a file on which an opener is to wait, and for all such files after each removal. See
  // KeepBareMark in file_marks.h.
  void Guard(uint64_t key, int file);

  // Readable from a removal of files' marks until NoteRemoval is called.
  int removed() const;
  void NoteRemoval() const;

  // Leaves a directory to the kernel if it qualifies: the one that holds a file, or one by handle.
  void OfferDirectoryOf(const Scope& scope);
  void OfferDirectory(const Filesystem& filesystem, const Handle& handle);

  // Marks have no age, so those of files must all go by this time.
  Clock::time_point next_sweep() const { return next_sweep_; }

  // Removes the marks of files. `awaited` are the keys of those on which openers wait.
  void Sweep(std::unordered_set<uint64_t> awaited);

  // Calls `then` on the keeper's thread, once it has dealt with all that came before.
  void Afterwards(std::function<void(Outbox&)> then);

 private:
  struct State;
  class Keeper;

  bool HasRoomFor(uint64_t key);
  bool WantsDirectory(uint64_t name);
  void Offer(const Filesystem& filesystem, const Handle& handle, const std::string& path);
  void SweepSoon();

  std::shared_ptr<State> state_;
  SharedRules rules_;
  Clock::time_point next_sweep_ = kNever;
  Clock::time_point swept_when_full_;
  Recent<uint64_t, bool, 40'000> lately_marked_;
  MarkedFiles guarded_;  // Since the last sweep.
  std::unordered_set<uint64_t> offered_;
  Clock::time_point offers_expire_;
  Worker keeper_;
};

}  // namespace fangate
