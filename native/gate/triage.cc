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

}  // namespace

uint64_t PermissionMaskFor(Set<Access> events) {
  return (events.Has(Access::kOpen) ? FAN_OPEN_PERM : 0) |
         (events.Has(Access::kExec) ? FAN_OPEN_EXEC_PERM : 0) |
         // A read comes after an open, which is the surest sight of a writer.
         (events.Has(Access::kRead) ? FAN_ACCESS_PERM | FAN_OPEN_PERM : 0);
}

// Asks the kernel for each fact at most once.
class Triage::RealOpen : public OpenFacts {
 public:
  RealOpen(Triage& triage, FileProbe& probe, const VerdictTable::Entry* cached, const Event& event)
      : OpenFacts(probe.state, triage.lane_.kind, cached),
        access(AccessOf(event)),
        triage_(triage),
        rules_(*triage.lane_.rules),
        probe_(probe),
        event_(event) {}

  Scope& Place() override {
    if (scope_) return *scope_;
    Scope& scope = scope_.emplace(
        ScopeOfFile(rules_, triage_.lane_.id, probe_.fd, file, access, event_.thread));
    while (IsInjected(Fault::kStallGate) && scope.path.ends_with("/stall")) pause();
    listeners = scope.treatment && scope.filesystem &&
                !scope.filesystem->Assigns(LaneRole::kGate, *scope.treatment, access);
    if (listeners) scope.treatment.reset();
    return scope;
  }

  bool IsWriteOnly() override {
    if (access != Access::kOpen || !rules_.features.open_flags ||
        probe_.writers() == Writers::kNone)
      return false;
    const std::optional<OpenFlags::Mode> known =
        triage_.open_flags_.ModeOf(event_.thread, Clock::now() - event_.arrival);
    too_early = !known;
    mode = known.value_or(OpenFlags::Mode::kOther);
    return mode == OpenFlags::Mode::kWriteOnly;
  }

  bool IsExempt() override { return triage_.exemptions_.Covers(rules_, Place().exempt, Who()); }

  Opener& Who() {
    if (!opener_) opener_ = Opener::Of(event_.thread, rules_.features);
    return *opener_;
  }

  // All but its event.
  Request AsRequest() {
    const Scope& scope = Place();
    Request request;
    request.access = access;
    request.file = file;
    request.path = scope.path;
    request.treatment = scope.treatment.value_or(Treatment());
    request.opener = Who();
    request.device = scope.filesystem ? scope.filesystem->device : file.id.device;
    request.placed = scope.placed;
    request.read_write = mode == OpenFlags::Mode::kReadWrite;
    return request;
  }

  const Access access;
  OpenFlags::Mode mode = OpenFlags::Mode::kOther;  // Once IsWriteOnly has been asked.
  bool listeners = false;                          // A listener counts and reports it.
  bool too_early = false;

 private:
  Triage& triage_;
  const Rules& rules_;
  FileProbe& probe_;
  const Event& event_;
  std::optional<Scope> scope_;
  std::optional<Opener> opener_;
};

bool Triage::OnPermission(Event& event, FileProbe& file, const VerdictTable::Entry* last,
                          Conditions conditions) {
  const Rules& rules = *lane_.rules;
  const VerdictTable::Entry* cached = last && !last->outdated ? last : nullptr;
  RealOpen open(*this, file, cached, event);
  if (open.access == Access::kOpen) {
    if (const std::optional<Reason> reason = responder_.TakeExecAnswer(event, file.state)) {
      responder_.Pass(event, *reason);
      return true;
    }
  }

  const bool traced = rules.tracing && file.state.regular;
  std::optional<Outcome> outcome = Decide(rules, open, traced ? Depth::kPlaced : Depth::kQuickest);
  if (!outcome && rules.stands_in && IsNeededForRecovery(rules, open.Who()))
    outcome = {Reason::kStopped, "its opener may be needed to bring the daemon back"};
  if (open.mode != OpenFlags::Mode::kOther && reopens_.Has(file.key))
    reopens_.NoteWriter(file.key, open.Who());
  if (!outcome || outcome->reason == Reason::kCachedClean)
    cache_.NoteUse(rules, file, event.thread);
  // These are what an open gets that needs a verdict, with a scanner and without.
  if ((!outcome || outcome->reason <= Reason::kError) && GoAhead(open, event, file, last))
    return true;

  const bool routine = outcome && IsRoutine(outcome->reason);
  const Treatment treatment = routine ? Treatment() : open.Place().treatment.value_or(Treatment());
  if (!routine) lane_.NoteFate(event, treatment);
  if (!routine && marks_) marks_->Guard(file.key, file.fd);
  // If a scan may follow, most of the time is kept for that.
  const bool scannable = !outcome && !treatment.IsOversize(file.state);
  const Clock::duration patience = scannable ? treatment.timeout / 4 : treatment.timeout;
  if (!routine && open.too_early && conditions.may_hold_back &&
      Clock::now() - event.arrival < patience)
    return false;

  // Marks come before the answer, so that the opener's next step already meets them.
  if (routine && marks_ && rules.marks_directories) {
    if (cached && outcome->reason == Reason::kCachedClean) {
      MarkCleanFile(file, cached->scanned, conditions.crowded);
    } else if (!open.Place().treatment) {
      marks_->OfferDirectoryOf(open.Place());
    }
  }
  if (open.listeners) {
    responder_.PassUncounted(event);
  } else if (routine && (!traced || outcome->reason == Reason::kOutOfScope)) {
    responder_.Pass(event, outcome->reason);
  } else {
    Request request = open.AsRequest();
    const std::shared_ptr<const Fd> fd = event.file;
    request.event = std::move(event);
    if (outcome) {
      responder_.Settle(request, *outcome, fd);
    } else {
      scans_.Submit(std::move(request), file);
    }
  }
  return true;
}

// Answers the event if its opener need not wait, once the scan that is owed for it is sure to come.
bool Triage::GoAhead(RealOpen& open, Event& event, FileProbe& file,
                     const VerdictTable::Entry* last) {
  const Rules& rules = *lane_.rules;
  const bool outdated = last && last->outdated;
  if (!outdated && !reopens_.Has(file.key)) return false;
  const std::optional<Treatment>& treatment = open.Place().treatment;
  if (!treatment || !rules.LetsGoAhead(*treatment) || treatment->IsOversize(file.state))
    return false;
  // The scan of a file that is held comes later, and needs a handle or a path to find it by.
  if (!outdated && (file.writers() == Writers::kNone || !(file.handle || open.Place().placed)))
    return false;
  Request request = open.AsRequest();
  request.event = std::move(event);
  const bool goes = outdated ? rechecks_.AskOnce(request, file.key, last->scanned)
                             : open.access != Access::kExec && reopens_.Admit(file.key, request);
  if (goes) {
    responder_.Settle(request, {Reason::kRechecking, ""});
  } else {
    event = std::move(request.event);
  }
  return goes;
}

void Triage::MarkCleanFile(const FileProbe& file, Clock::time_point scanned, bool crowded) {
  if (!marks_ || file.state.stamp.size > lane_.rules->size_for_all) return;
  if (marks_->LeaveToKernel(file, scanned) || !crowded) return;
  Set<Access> events;
  for (const Filesystem& each : lane_.rules->filesystems) {
    if (each.IsOn(lane_.id) && each.MayHold(file.state.id.device)) events.bits |= each.gated.bits;
  }
  if (events.bits != 0) marks_->SendExpress(file, PermissionMaskFor(events));
}

}  // namespace fangate
