#include "gate/gate_lane.h"

#include <system_error>

#include "gate/decision.h"
#include "sys/sockets.h"

namespace fangate {
namespace {

using namespace std::chrono_literals;

// From this many openers on, waking them all costs an answer more than the rest of its work.
constexpr size_t kCrowd = 4;
// From this many on, it pays to write answers together, those of up to so many events.
constexpr size_t kHerd = 16;
constexpr size_t kMaxAtOnce = 8 * Group::kBatch;
// Who pays for the descriptors of the events that are held back.
constexpr int64_t kNobody = -2;

MarkGroups NewGroups(const LaneContext& lane) {
  // With a limited queue the kernel would allow, unreported, whatever does not fit.
  const unsigned flags = FAN_REPORT_TID | FAN_UNLIMITED_QUEUE | lane.ErrorFlag();
  // The kernel asks this class first, and so those whom a guard lets go meet the daemon next.
  const auto first = [=] { return std::make_shared<const Group>(FAN_CLASS_PRE_CONTENT | flags); };
  if (lane.rules->stands_in) return {{first()}, kPermissionEvents, {}};
  MarkGroups groups{
      {std::make_shared<const Group>(FAN_CLASS_CONTENT | flags)}, kPermissionEvents, {}};
  if (lane.kind == LaneKind::kLocal) groups.express = first();
  return groups;
}

ssize_t SendPart(const Fd& guard, char part, int attached) {
  return Send(guard.get(), {&part, 1}, attached);
}

}  // namespace

GateLane::GateLane(const LaneContext& context, int unmount_tracker)
    : GateLane(context, unmount_tracker, NewGroups(context)) {}

void GateLane::Park(uint32_t request, int socket) {
  responder_.Flush();
  try {
    if (!context_.ledger) context_.ledger = std::make_shared<Ledger>();
    for (const Event& event : held_back_) context_.NoteFate(event, Ledger::Fate::kUnknown);
    scans_.ForEachWaiter(
        [this](const Request& each) { context_.NoteFate(each.event, each.treatment); });
    guard_ = CopyFromMainTable(socket);
    // The gate's group goes last, since that is what makes the guard act on our end.
    Check(SendPart(guard_, kLedger, context_.ledger->fd()), "sendmsg");
    if (groups_.express) Check(SendPart(guard_, kExpress, groups_.express->fd()), "sendmsg");
    Check(SendPart(guard_, kGate, gate().fd()), "sendmsg");
    Ping(request);
  } catch (const std::system_error& failure) {
    guard_ = Fd();
    context_.outbox.Send(FailedReply{request, failure.code().value()});
  }
}

void GateLane::CheckDrained(uint32_t request) {
  ReadWhatIsQueued();
  bool waiting = !held_back_.empty();
  scans_.ForEachWaiter(
      [&](const Request& each) { waiting = waiting || each.treatment.IsGuarded(); });
  if (!waiting) return Ping(request);
  context_.outbox.Send(FailedReply{request, EBUSY});
}

bool GateLane::MarkFilesystem(Set<Access> events, int top) {
  // No verdict may rest on a time in which closes went unheard.
  const bool by_handle = events.bits != 0 && !context_.rules->stands_in && closes_.Mark(true, top);
  if (!gate().MarkFilesystem(PermissionMaskFor(events), top)) Check(-1, "fanotify_mark");
  if (events.bits == 0) closes_.Mark(false, top);
  return by_handle;
}

std::vector<SharedGroup> GateLane::FilesystemGroups() const {
  std::vector<SharedGroup> groups = closes_.groups();
  groups.insert(groups.begin(), groups_.silenced.front());
  return groups;
}

void GateLane::ReadCloses() {
  if (!closes_.Read([this](uint64_t key) { ForgetFile(key); })) ForgetAll(FlushCause::kLostEvents);
}

void GateLane::OnReadable(int source) {
  responder_.Flush();
  const bool express = groups_.express && source == groups_.express->fd();
  if (marks_ && source == marks_->removed()) return GuardAwaitedFiles();
  if (!express && source != gate().fd()) return ReadCloses();
  express_in_use_ = express;
  for (size_t batches = 1; HandleBatch(express) && MayReadOn(batches);) batches++;
  responder_.Flush();
}

// The answers so far wait meanwhile, with descriptors that are not in the budget. On any lane but
// the local one, a read can take long.
bool GateLane::MayReadOn(size_t batches) const {
  return context_.kind == LaneKind::kLocal && batches * Group::kBatch < kMaxAtOnce &&
         context_.counters.held_descriptors + 2 * kMaxAtOnce <= context_.rules->descriptor_budget;
}

bool GateLane::HandleBatch(bool express) {
  const Group& group = express ? *groups_.express : gate();
  group.ReadEvents(batch_, context_.ledger.get());
  const bool full = batch_.size() == Group::kBatch;
  if (full) MeasureQueue(group);
  crowded_ = batch_.size() + scans_.waiters() > kCrowd;
  // On a file server, a look at the next file could keep the answers so far from being written.
  if (context_.kind != LaneKind::kRemote)
    responder_.Gather(responder_.gathered() > 0 || batch_.size() + scans_.waiters() > kHerd);
  for (Event& event : batch_) {
    if (!event.file) {
      ReportLoss(event);
    } else if (express) {
      HandleExpress(event);
    } else if (!Handle(event, scans_.HasRoomFor(kNobody))) {
      scans_.Charge(kNobody, 1);
      held_back_.push_back(std::move(event));
    }
  }
  batch_.clear();
  return full;
}

bool GateLane::Handle(Event& event, bool may_hold_back) {
  FileProbe file = context_.Probe(*event.file);
  return triage_.OnPermission(event, file, LastVerdictOn(file), {may_hold_back, crowded_});
}

void GateLane::HandleExpress(Event& event) {
  FileProbe file = context_.Probe(*event.file);
  const VerdictTable::Entry* cached = VerdictOn(file);
  if (IsCleanEverywhere(*context_.rules, cached)) {
    cache_.NoteUse(*context_.rules, file, event.thread);
    return responder_.Pass(event, Reason::kCachedClean);
  }
  // The kernel then asks the gate's own group about the same open.
  if (!marks_ || !marks_->LeaveExpress(file)) {
    Handle(event, false);
  } else {
    responder_.PassUncounted(event);
  }
}

// Those that are held back or not yet read get theirs when they are handled.
void GateLane::GuardAwaitedFiles() {
  if (!marks_) return;
  marks_->NoteRemoval();
  scans_.ForEachAwaited([&marks = *marks_](uint64_t key, int file) { marks.Guard(key, file); });
}

void GateLane::RetryHeldBack() {
  const Clock::time_point now = Clock::now();
  if (now < next_retry_) return;
  for (size_t left = std::min(held_back_.size(), Group::kBatch); left > 0; left--) {
    Event event = std::move(held_back_.front());
    held_back_.pop_front();
    scans_.Charge(kNobody, -1);
    if (Handle(event, true)) continue;
    scans_.Charge(kNobody, 1);
    held_back_.push_back(std::move(event));
  }
  // They may need this very core to go to sleep, and others need it too.
  next_retry_ = Clock::now() +
                std::max<Clock::duration>(20us, std::min<Clock::duration>(Clock::now() - now, 1ms));
}

void GateLane::MeasureQueue(const Group& group) {
  const Clock::time_point now = Clock::now();
  if (now < next_measurement_) return;
  next_measurement_ = now + 100ms;  // The kernel walks the queue to measure it.
  context_.outbox.Send(QueueMessage{Group::kBatch + group.Queued()}, Outbox::kRoutine);
}

Task::Rest GateLane::OnIdle() {
  if (!held_back_.empty()) RetryHeldBack();
  const Clock::time_point due = KeepTime();
  responder_.Flush();
  const bool deaf = Clock::now() < closes_.deaf_until();
  return {
      .sources = {gate().fd(), groups_.express ? groups_.express->fd() : -1,
                  deaf ? -1 : closes_.by_handle(), closes_.by_descriptor(),
                  marks_ ? marks_->removed() : -1},
      .until = std::min(
          {due, deaf ? closes_.deaf_until() : kNever, held_back_.empty() ? kNever : next_retry_}),
      // Scans that openers wait for have better use for the core.
      .may_spin =
          held_back_.empty() && (scans_.waiters() == 0 || std::exchange(express_in_use_, false)),
  };
}

void GateLane::ReadWhatIsQueued() {
  for (const SharedGroup& group : {groups_.express, groups_.silenced.front()}) {
    for (size_t batches = group ? group->Queued() / Group::kBatch + 1 : 0; batches > 0; batches--)
      OnReadable(group->fd());
  }
}

void GateLane::Finish() {
  ReadWhatIsQueued();
  for (; !held_back_.empty(); held_back_.pop_front()) {
    scans_.Charge(kNobody, -1);
    Handle(held_back_.front(), false);
  }
  responder_.Flush();
  try {
    if (const Fd guard = std::move(guard_)) SendPart(guard, kFarewell, -1);
  } catch (const std::system_error&) {
    // The guard has gone first.
  }
}

}  // namespace fangate
