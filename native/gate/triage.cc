#include "gate/triage.h"

#include <unistd.h>

#include <algorithm>

#include "gate/decision.h"
#include "sys/faults.h"

namespace fangate {
namespace {

Access AccessOf(const Event& event) {
  if (event.mask & FAN_OPEN_EXEC_PERM) return Access::kExec;
  return event.mask & FAN_OPEN_PERM ? Access::kOpen : Access::kRead;
}

Request RequestFor(Event event, Access access, const FileProbe& file, Scope scope, Opener opener) {
  Request request;
  request.event = std::move(event);
  request.access = access;
  request.file = file.state;
  request.path = std::move(scope.path);
  request.treatment = scope.treatment.value_or(Treatment());
  request.opener = std::move(opener);
  return request;
}

}  // namespace

// Asks the kernel for each fact at most once.
class Triage::RealOpen : public OpenFacts {
 public:
  RealOpen(Triage& triage, FileProbe& probe, const VerdictTable::Entry* cached, Access access,
           pid_t thread)
      : OpenFacts(probe.state, triage.lane_.kind, cached),
        triage_(triage),
        rules_(*triage.lane_.rules),
        probe_(probe),
        access_(access),
        thread_(thread) {}

  Scope& Place() override {
    if (!scope_) scope_ = ScopeOfFile(rules_, triage_.lane_.id, probe_.fd, file, access_);
    while (IsInjected(Fault::kStallGate) && scope_->path.ends_with("/stall")) pause();
    return *scope_;
  }

  bool IsWriteOnly() override {
    return access_ == Access::kOpen && rules_.features.open_flags &&
           probe_.writers() != Writers::kNone && triage_.open_flags_.AreWriteOnly(thread_);
  }

  bool IsExempt() override { return triage_.exemptions_.Covers(rules_, Who()); }

  Opener& Who() {
    if (!opener_) opener_ = Opener::Of(thread_, rules_.features);
    return *opener_;
  }

 private:
  Triage& triage_;
  const Rules& rules_;
  FileProbe& probe_;
  const Access access_;
  const pid_t thread_;
  std::optional<Scope> scope_;
  std::optional<Opener> opener_;
};

bool Triage::OnPermission(Event& event, Closes closes) {
  const Rules& rules = *lane_.rules;
  const Access access = AccessOf(event);
  FileProbe file = lane_.Probe(*event.file);

  // This comes first for every opener, in scope or not: it is how a writer ends a verdict.
  const VerdictTable::Entry* cached = cache_.Recall(file);
  const bool being_scanned = scans_.Covers(file);
  if ((cached || being_scanned) && closes != Closes::kAllRead && WritersOpenUnseen(file.state)) {
    if (closes == Closes::kMayBeQueued) return false;
    Forget(file.state.id);
    cached = nullptr;
  }
  if (access == Access::kOpen) {
    if (const std::optional<Reason> reason = responder_.TakeExecAnswer(event, file.state)) {
      responder_.Pass(event, *reason);
      return true;
    }
  }

  RealOpen open(*this, file, cached, access, event.thread);
  const bool traced = rules.tracing && file.state.regular;
  const std::optional<Outcome> outcome =
      Decide(rules, open, traced ? Depth::kPlaced : Depth::kQuickest);
  if (outcome && IsRoutine(outcome->reason) &&
      (!traced || outcome->reason == Reason::kOutOfScope)) {
    responder_.Pass(event, outcome->reason);
    if (cached && outcome->reason == Reason::kCachedClean) {
      cache_.LeaveToKernel(file.fd, file.state, cached->scanned);
    }
  } else {
    SettleOrScan(
        RequestFor(std::move(event), access, file, std::move(open.Place()), std::move(open.Who())),
        file, outcome);
  }
  return true;
}

uint64_t Triage::SettleOrScan(Request request, FileProbe& file,
                              const std::optional<Outcome>& outcome) {
  if (!outcome) return scans_.Submit(std::move(request), file);
  const std::shared_ptr<const Fd> fd = request.event.file;
  responder_.Settle(request, *outcome, fd);
  return 0;
}

void Triage::OnCloseWrite(Event& event) {
  const Rules& rules = *lane_.rules;
  FileProbe file = lane_.Probe(*event.file);
  if (!IsInjected(Fault::kIgnoreWriters)) Forget(file.state.id);
  const auto scans_writes = [](const Watch& watch) {
    return watch.treatment.events.Has(Access::kWrite);
  };
  if (!file.state.regular || file.state.links == 0) return;
  if (!rules.tracing && std::none_of(rules.watches.begin(), rules.watches.end(), scans_writes))
    return;

  Scope scope = ScopeOfFile(rules, lane_.id, file.fd, file.state, Access::kWrite);
  if (!scope.treatment && !(rules.tracing && scope.watch)) return;
  Opener writer = Opener::Of(event.thread, rules.features);
  writer.ReadOrigin();
  const bool wanted = scope.treatment && !exemptions_.Covers(rules, writer);
  if (wanted && !scope.watch) {
    // No name in our view leads to this file later, so it is scanned now.
    SettleOrScan(
        RequestFor(std::move(event), Access::kWrite, file, std::move(scope), std::move(writer)),
        file, OutcomeWithoutScan(rules, file.state, nullptr));
    return;
  }
  const ChangeMessage change{.kind = ChangeKind::kWrite,
                             .path = scope.path,
                             .wanted = wanted,
                             .opener = std::move(writer)};
  if (!lane_.outbox.Send(change, Outbox::kRoutine) && wanted) lane_.outbox.SendOverflow();
}

uint64_t Triage::Inspect(Fd fd, const Opener& writer) {
  Event event;
  event.file = std::make_shared<OpenFile>(std::move(fd));
  FileProbe file = lane_.Probe(*event.file);
  // A writer that is still at work will bring us back when it closes.
  if (!file.state.regular || file.state.stamp.size == 0 || file.writers() == Writers::kSome)
    return 0;
  const VerdictTable::Entry* cached = cache_.Recall(file);
  if (cached && cached->verdict == Reason::kClean) return 0;
  Scope scope = ScopeOfFile(*lane_.rules, lane_.id, file.fd, file.state, Access::kWrite);
  if (!scope.treatment) return 0;
  return SettleOrScan(RequestFor(std::move(event), Access::kWrite, file, std::move(scope), writer),
                      file, OutcomeWithoutScan(*lane_.rules, file.state, cached));
}

void Triage::Forget(const FileId& id) {
  cache_.verdicts().Erase(id);
  scans_.Spoil(id);
}

bool Triage::WritersOpenUnseen(const FileState& file) const {
  const std::vector<Filesystem>& filesystems = lane_.rules->filesystems;
  return std::any_of(filesystems.begin(), filesystems.end(), [&](const Filesystem& filesystem) {
    return !filesystem.gates_opens && filesystem.lane == lane_.id &&
           filesystem.MayHold(file.id.device);
  });
}

}  // namespace fangate
