// A thread with its own fanotify groups, verdicts and scans: a gate (gate_lane.h) or a listener
// (listener.h). This is what the two have in common.
//
// Reading an event opens its file, which waits for the server on FUSE or NFS, and raises further
// events on an overlay. So such filesystems never share a lane with those that they may wait for.
// A lane never waits for JavaScript, a scan or the log, and a gate never opens a file.
#pragma once

#include "cache/kernel_marks.h"
#include "gate/scans.h"
#include "scope/scope.h"
#include "threads/worker.h"

namespace fangate {

// One use of a file, for which its scan is wanted.
struct Use {
  Cause cause{};
  Access access{};
  std::string path;  // Where the file lay then. Empty if that could not be told.
  Opener opener;
  bool presumed = false;  // It may never have lain at `path`.
};

// The public methods are commands from TypeScript. A descriptor among their arguments is a number
// in the JavaScript thread's table, kept open until the reply to `request`.
class Lane : public Task {
 public:
  void Configure(SharedRules rules);
  void Resolve(uint64_t scan, const Outcome& outcome, uint64_t age_ms);

  // Replies whether a scan's file is sure to have stayed as it was when the scan began.
  void Confirm(uint32_t request, uint64_t scan);

  // Replies with the next file to scan ahead of its openers, since the signatures last changed.
  void TakeHot(uint32_t request);

  // Sets the events reported for the filesystem of `path`. No events removes the mark.
  void Mark(uint32_t request, int path, uint64_t mount_id, Set<Access> events);

  // Drops the verdicts of one device, or with no device all of them. Clean ones that only
  // the scanner has overtaken are kept as outdated, if a watch can use them.
  void Forget(uint32_t request, std::optional<uint64_t> device, FlushCause cause);

  // Has a file from the background queue scanned, if it needs it. The reply to `conclusion` follows
  // the reports of its verdict. A `heard` descriptor came with one of this lane's own events.
  void Inspect(uint32_t request, uint32_t conclusion, int file, bool heard,
               const std::vector<Use>& uses);

  // Replies which of a sweep's files are clean by the table. It asks the kernel nothing about them,
  // so for a gate the caller must have looked for writers just before.
  void Sift(uint32_t request, const std::vector<ListedFile>& files);

  // Replies once all that the kernel had queued for a listener has been passed on.
  void Drain(uint32_t request);

  // Leaves a file's directory to the kernel, if an open of that file by `holder` would have.
  void OfferDirectoryOf(uint32_t request, int place, pid_t holder);

  void Recall(uint32_t request, int file);
  void ListMarks(uint32_t request);
  void Ping(uint32_t request) { context_.outbox.Send(DoneReply{request}); }

  // Replies once the marks of files and directories agree with the rules.
  void Settle(uint32_t request);

  // Removes the marks and answers whoever waits.
  void Stop(uint32_t request);

 protected:
  Lane(LaneContext context, int unmount_tracker, MarkGroups groups);

  // Throws on failure. Returns whether the events that nobody waits for name files by handle.
  virtual bool MarkFilesystem(Set<Access> events, int top) = 0;
  virtual std::vector<SharedGroup> FilesystemGroups() const = 0;

  virtual void BeforeRules(const Rules& /*next*/) {}

  // Forgets the files whose writers have gone, where those events have a queue of their own.
  virtual void ReadCloses() {}

  virtual void ReadQueued() {}

  // Deals with every event that it still has, or that is still queued.
  virtual void Finish() = 0;

  // The verdict that holds for the file now, if any. It spoils a scan that no longer would.
  const VerdictTable::Entry* VerdictOn(FileProbe& file);

  // The same, but it may be outdated.
  const VerdictTable::Entry* LastVerdictOn(FileProbe& file);

  void ForgetFile(uint64_t key);
  void ForgetAll(FlushCause cause);

  // Does what is due, and returns when something next is.
  Clock::time_point KeepTime();

  // Counts and reports an event whose file the kernel could not open for us.
  void ReportLoss(const Event& event);

  LaneContext context_;
  const MarkGroups groups_;  // Declared before all that holds events.
  LaneCache cache_{*context_.rules, context_.counters};
  std::optional<KernelMarks> marks_;  // A local lane's.
  Responder responder_{context_};
  Rechecks rechecks_{context_};
  Reopens reopens_{rechecks_};
  Scans scans_{context_, cache_, responder_, rechecks_, reopens_};

 private:
  struct Examined {
    uint64_t scan = 0;
    Reason reason = Reason::kOutOfScope;  // If there is no scan.
    bool later = false;
    bool writer = false;
  };

  void SweepMarks();
  bool IsOurs(int file) const;
  Fd Borrow(int file) const;
  std::optional<Request> RequestFor(const Use& use, const FileProbe& file) const;
  Examined Examine(Fd fd, const std::vector<Use>& uses);
  void SendConclusion(uint32_t request, Reason reason, uint64_t dropped_before);
  void Afterwards(const std::function<void(Outbox&)>& then);

  const Group unmount_tracker_;
  std::unordered_multimap<uint64_t, uint32_t> conclusions_;  // The requests that await each scan.
};

}  // namespace fangate
