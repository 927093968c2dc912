// The part of a listener that takes an open in monitor mode to its scan, or to the queue.
#include <system_error>

#include "gate/decision.h"
#include "gate/listener.h"

namespace fangate {

using namespace std::chrono_literals;
using Ending = HeardOpens::Ending;

class Listener::Facts : public OpenFacts {
 public:
  Facts(Listener& listener, Hearing& event, const VerdictTable::Entry* cached,
        std::optional<Opener> opener)
      : OpenFacts(event.Probe().state, listener.context_.kind, cached),
        listener_(listener),
        event_(event),
        opener_(std::move(opener)) {}

  // One event can stand for several uses. The first that the watch asks for counts.
  const Scope& Place() override {
    if (scope_) return *scope_;
    for (const auto& [bit, each] : {std::pair{FAN_OPEN_EXEC, Access::kExec},
                                    {FAN_OPEN, Access::kOpen},
                                    {FAN_ACCESS, Access::kRead}}) {
      if (!(event_.mask & bit) || (scope_ && scope_->treatment)) continue;
      access = each;
      scope_ = event_.Place(each);
    }
    Scope& scope = scope_ ? *scope_ : scope_.emplace();
    gates = scope.treatment && scope.filesystem &&
            !scope.filesystem->Assigns(LaneRole::kListener, *scope.treatment, access);
    if (gates) scope.treatment.reset();
    if (scope.treatment) scope.treatment->enforce = scope.treatment->quarantine = false;
    return scope;
  }

  bool IsWriteOnly() override { return false; }
  bool IsExempt() override {
    return listener_.exemptions_.Covers(*listener_.context_.rules, Place().exempt, Who());
  }

  const Opener& Who() {
    if (!opener_) opener_ = listener_.openers_.Of(event_.pid, listener_.context_.rules->features);
    return *opener_;
  }

  Access access = Access::kOpen;
  bool gates = false;  // A gate counts and reports it.

 private:
  Listener& listener_;
  Hearing& event_;
  std::optional<Opener> opener_;
  std::optional<Scope> scope_;
};

void Listener::OnUse(Hearing& event) {
  const Rules& rules = *context_.rules;
  // First of all, since it may be about to go.
  const VerdictTable::Entry* likely = cache_.verdicts().Find(event.key);
  std::optional<Opener> opener;
  if (!likely || likely->verdict != Reason::kClean) {
    opener = openers_.Of(event.pid, rules.features);
    routine_run_ = 0;
  }

  FileProbe& file = event.Probe();
  const bool made = HasMade(event);
  const VerdictTable::Entry* cached = VerdictOn(file);
  Facts facts(*this, event, cached, std::move(opener));
  const bool traced = rules.tracing && file.state.regular;
  const std::optional<Outcome> outcome =
      Decide(rules, facts, traced ? Depth::kPlaced : Depth::kQuickest);
  const bool routine = outcome && IsRoutine(outcome->reason);
  if (!made && (!outcome || outcome->reason == Reason::kCachedClean))
    cache_.NoteUse(rules, file, event.pid);
  if (routine && marks_ && rules.marks_directories) {
    if (cached && outcome->reason == Reason::kCachedClean) {
      if (!marks_->LeaveToKernel(file, cached->scanned) && IsBusy() && event.directory())
        marks_->IgnoreReadCloses(file);
    } else if (!facts.Place().treatment && !facts.gates) {
      OfferDirectory(event, facts.Place());
    }
  }
  if (facts.gates) return;
  if (routine && (!traced || outcome->reason == Reason::kOutOfScope))
    return responder_.Count(outcome->reason);

  const Scope& scope = facts.Place();
  HeardOpen open;
  open.outcome = outcome;
  open.device = scope.filesystem ? scope.filesystem->device : 0;
  open.handle = event.handle();
  open.key = event.key;
  open.placed = scope.placed;
  open.request.access = facts.access;
  open.request.file = file.state;
  open.request.path = scope.path;
  open.request.treatment = scope.treatment.value_or(Treatment());
  open.request.opener = facts.Who();
  open.request.heard = true;
  open.request.event.file = event.readable_file();
  // An event that came with the file has no close to tell a reader by. And if nothing else leads to
  // that file, it must not be let go.
  const bool named = !open.request.event.file;
  const bool unclear =
      named || ((made || event.mask & FAN_CLOSE_WRITE) && (open.placed || open.handle));
  if (routine || event.mask & FAN_OPEN_EXEC || !unclear) return Conclude(open, Ending::kRead);
  open.created = made && named && !(event.mask & FAN_ACCESS);
  open.request.event.file.reset();
  opens_.Add(event.pid, std::move(open));
}

// Whether this is the open that made the file, which then had nothing in it to be read.
bool Listener::HasMade(Hearing& event) {
  if (bool* only_made = new_files_.Find(event.key)) return *only_made = false;
  if (AgeOf(event.Probe().state) > 100ms) return false;
  new_files_.Set(event.key, false);
  return true;
}

void Listener::OfferDirectory(Hearing& event, const Scope& scope) {
  if (!marks_ || !scope.filesystem) return;
  if (!event.directory()) return marks_->OfferDirectoryOf(scope);
  marks_->OfferDirectory(*scope.filesystem, event.directory());
}

void Listener::Conclude(HeardOpen& open, Ending ending) {
  Request& request = open.request;
  const std::shared_ptr<const Fd> file = open.handle ? nullptr : request.event.file;
  // It may have opened the file again, and the kernel have merged that with its first open.
  if (ending == Ending::kWritten && HasOpen(request.opener.pid, request.file.id).value_or(false))
    ending = Ending::kUnknown;
  if (ending == Ending::kWritten) {
    responder_.Settle(request, {open.created ? Reason::kEmpty : Reason::kWriteOnly, ""});
    if (open.created) return new_files_.Set(open.key, true);
    if (request.treatment.IsOversize(request.file)) return;
  } else if (open.outcome) {
    return responder_.Settle(request, *open.outcome, std::shared_ptr<const Fd>(request.event.file));
  } else if (ending == Ending::kRead && ScanNow(open)) {
    return;
  } else {
    responder_.Settle(request, {Reason::kMonitor, ""});
  }
  context_.outbox.SendWanted(
      {
          .cause = ending == Ending::kWritten ? Cause::kOpenedToWrite : Cause::kOpened,
          .access = request.access,
          .device = open.device,
          .handle = open.handle.bytes(),
          .id = request.file.id,
          .path = open.placed ? std::string_view(request.path) : "",
          .size = request.file.stamp.size,
          .opener = request.opener,
      },
      file);
}

// A file that waited its turn could be deleted first, so one that can have its turn now is taken.
bool Listener::ScanNow(HeardOpen& open) {
  constexpr size_t kMaxScans = 8;
  // Copying a larger one could still be going on when its reader's next step is umount.
  constexpr uint64_t kMaxBytes = uint64_t{1} << 20U;
  const Rules& rules = *context_.rules;
  Request& request = open.request;
  std::shared_ptr<OpenFile>& file = request.event.file;
  // Nothing leads to it later. It gets its scan now, or a fallback.
  const bool urgent = file && !open.handle && !open.placed;
  if (!urgent &&
      (rules.no_scanner || !scans_.HasRoomFor(request.opener.uid) || scans_.size() >= kMaxScans))
    return false;
  if (!file) {
    if (request.access != Access::kExec &&
        (request.file.stamp.size > kMaxBytes ||
         HasOpen(request.opener.pid, request.file.id).value_or(true)))
      return false;
    const auto [filesystem, mount] = FindMount(rules, request.file.mount_id);
    const Fd place = mount && request.file.known ? OpenByHandle(*mount, open.handle) : Fd();
    Fd opened = place ? OpenForScan(place.get()) : Fd();
    if (!opened) return false;
    file = std::make_shared<OpenFile>(std::move(opened));
  }
  std::shared_ptr<OpenFile> held = file;
  FileProbe probe = context_.Probe(*held);
  request.file = probe.state;
  // Another use may have had it scanned meanwhile.
  const VerdictTable::Entry* cached = VerdictOn(probe);
  if (const std::optional<Outcome> outcome =
          OutcomeWithoutScan(rules, probe.state, cached, request.treatment)) {
    responder_.Settle(request, *outcome, held);
    return true;
  }
  // TypeScript would copy it too, but a moment later.
  if (!urgent && context_.kind != LaneKind::kRemote && probe.state.stamp.size <= kMaxBytes &&
      !request.path.empty()) {
    try {
      file = held = std::make_shared<OpenFile>(CopyToMemory(held->get(), probe.state.stamp.size));
      request.copied = true;
    } catch (const std::system_error&) {
      // It gets the file itself, and reports what is wrong with that.
    }
  }
  scans_.Submit(std::move(request), probe);
  return true;
}

}  // namespace fangate
