#include "gate/lane.h"

#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "gate/marking.h"

namespace fangate {
namespace {

std::shared_ptr<const Group> NewGate(const Rules& rules) {
  // With a limited queue the kernel would allow, unreported, whatever does not fit.
  auto group =
      std::make_shared<const Group>(FAN_CLASS_CONTENT | FAN_REPORT_TID | FAN_UNLIMITED_QUEUE);
  // A shared table grows only after a pause of many milliseconds, so grow it while it is not
  // shared.
  const Fd highest(
      syscall(SYS_fcntl, group->fd(), F_DUPFD, rules.descriptor_budget + Group::kBatch));
  return group;
}

uint64_t MaskFor(Set<Access> events) {
  uint64_t mask = events.bits != 0 ? FAN_CLOSE_WRITE : 0;
  if (events.Has(Access::kOpen)) mask |= FAN_OPEN_PERM;
  if (events.Has(Access::kExec)) mask |= FAN_OPEN_EXEC_PERM;
  // A read comes after an open, which is the surest sight of a writer.
  if (events.Has(Access::kRead)) mask |= FAN_ACCESS_PERM | FAN_OPEN_PERM;
  return mask;
}

}  // namespace

Lane::Lane(LaneContext context, int unmount_tracker)
    : context_(std::move(context)),
      group_(NewGate(*context_.rules)),
      unmount_tracker_(CopyFromMainTable(unmount_tracker)) {
  // Each answer wakes every waiting opener, and they must not push this thread aside.
  // Without CAP_SYS_NICE it stays as it is.
  setpriority(PRIO_PROCESS, gettid(), -20);
}

void Lane::OnReadable() {
  if (!group_->ReadEvents(batch_)) {
    context_.counters.lost_events++;
    ForgetAll(FlushCause::kLostEvents);  // It may have been the close of a writer.
  }
  flood_.CountBatch(batch_.size());
  for (size_t at = 0; at < batch_.size(); at++) {
    handled_++;
    Handle(batch_[at], batch_.size() - at - 1);
  }
  batch_.clear();
}

void Lane::Handle(Event& event, size_t rest_of_batch) {
  constexpr size_t kMaxHeldBack = 16;
  if (!event.file) {
    Overflow();
  } else if (!event.waiting() && flood_.shedding()) {
    flood_.Shed(event, context_.Probe(*event.file).state.id.device);
  } else if (!event.waiting()) {
    triage_.OnCloseWrite(event);
  } else if (flood_.shedding() || held_back_.size() >= kMaxHeldBack) {
    triage_.OnPermission(event, Triage::Closes::kUnknown);
  } else if (!triage_.OnPermission(event, Triage::Closes::kMayBeQueued)) {
    held_back_.push_back({std::move(event), handled_ + rest_of_batch + group_->Queued()});
  }
}

std::optional<Clock::time_point> Lane::OnIdle() {
  // Fewer events may come than were queued: a killed opener takes its event with it.
  while (!held_back_.empty() &&
         (handled_ >= held_back_.front().until_handled || group_->Queued() == 0)) {
    triage_.OnPermission(held_back_.front().event,
                         flood_.shedding() ? Triage::Closes::kUnknown : Triage::Closes::kAllRead);
    held_back_.pop_front();
  }
  if (flood_.Resume()) Overflow();
  const std::optional<Clock::time_point> deadline = scans_.Expire();
  const std::optional<Clock::time_point> resume = flood_.resume();
  if (!held_back_.empty()) return Clock::now();
  return deadline && resume ? std::min(deadline, resume) : deadline ? deadline : resume;
}

void Lane::Configure(SharedRules rules) {
  context_.rules = std::move(rules);
  cache_.Configure(context_.rules);
}

void Lane::Mark(uint32_t request, int path, uint64_t mount_id, Set<Access> events) {
  context_.outbox.Send(MarkMount(request, path, mount_id, [&](int top) {
    constexpr unsigned kSilent =
        FAN_MARK_ADD | FAN_MARK_FILESYSTEM | FAN_MARK_IGNORED_MASK | FAN_MARK_IGNORED_SURV_MODIFY;
    if (!unmount_tracker_.MarkPath(kSilent, FAN_CLOSE_NOWRITE, top)) Check(-1, "fanotify_mark");
    group_->MarkFilesystem(MaskFor(events), top);
    // Asking a file server for its id could wait.
    return MarkedReply{request, context_.kind == LaneKind::kLocal ? FilesystemIdOf(top) : 0};
  }));
}

void Lane::Overflow() {
  ForgetAll(FlushCause::kLostEvents);
  cache_.ClearIgnoreMarks([](Outbox&) {});
  context_.outbox.SendOverflow();
}

void Lane::ForgetAll(FlushCause cause) {
  context_.counters.CountFlush(cause);
  scans_.SpoilAll();
  cache_.verdicts().Clear();
}

void Lane::Forget(uint32_t request, std::optional<uint64_t> device, FlushCause cause) {
  if (device) {
    context_.counters.CountFlush(cause);
    // Ignore marks go with the filesystem, or else still hear of every change.
    scans_.SpoilAll();
    cache_.verdicts().EraseIf([&](const FileId& id) { return id.device == *device; });
    Ping(request);
  } else {
    ForgetAll(cause);
    cache_.ClearIgnoreMarks([request](Outbox& outbox) { outbox.Send(DoneReply{request}); });
  }
}

// The path that TypeScript opened may have led elsewhere, and on a file server even closing waits.
Fd Lane::Borrow(int file) const {
  const FileState state = CachedStateOf(AT_FDCWD, "/proc/self/fd/" + std::to_string(file));
  const Filesystem* filesystem = FindMount(*context_.rules, state.mount_id).first;
  if (!state.known || !filesystem || filesystem->lane != context_.id) return {};
  try {
    return CopyFromMainTable(file);
  } catch (const std::system_error&) {
    context_.counters.CountFailure(Failure::kHandover);
    return {};
  }
}

void Lane::Inspect(uint32_t request, int file, const Opener& writer) {
  Fd copy = Borrow(file);
  const uint64_t scan = copy ? triage_.Inspect(std::move(copy), writer) : 0;
  context_.outbox.Send(InspectedReply{request, scan});
}

void Lane::Recall(uint32_t request, int file) {
  OpenFile copy(Borrow(file));
  FileProbe probe = context_.Probe(copy);
  if (const VerdictTable::Entry* entry = cache_.Recall(probe)) {
    const std::string signature = entry->signature ? *entry->signature : "";
    context_.outbox.Send(
        CachedReply{request, entry->verdict, signature, Clock::now() - entry->scanned});
  } else {
    context_.outbox.Send(NotCachedReply{request});
  }
}

void Lane::ListMarks(uint32_t request) {
  cache_.ClearIgnoreMarks([request, group = group_](Outbox& outbox) {
    outbox.Send(MarkListReply{request, group->ListMarks()});
  });
}

void Lane::Stop(uint32_t request) {
  const Outcome stopping{Reason::kError, "the watch on this filesystem is ending"};
  group_->Flush(FAN_MARK_FILESYSTEM);
  auto rules = std::make_shared<Rules>(*context_.rules);
  rules->no_scanner = stopping;
  context_.rules = std::move(rules);
  scans_.FailAll(stopping);
  for (size_t batches = group_->Queued() / Group::kBatch + 1; batches > 0; batches--) OnReadable();
  Ping(request);
}

}  // namespace fangate
