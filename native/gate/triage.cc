#include "gate/triage.h"

#include <unistd.h>

#include <algorithm>

#include "gate/tree_watcher.h"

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

bool Triage::OnPermission(Event& event, Closes closes) {
  const Rules& rules = *lane_.rules;
  const Access access = AccessOf(event);
  const auto pass = [&](Reason reason) {
    responder_.Pass(event, reason);
    return true;
  };
  FileProbe file(lane_, *event.file);
  if (!file.state.regular) return pass(Reason::kNotRegular);

  // This comes first for every opener, in scope or not: it is how a writer ends a verdict.
  const VerdictTable::Entry* known = cache_.Recall(file);
  const bool being_scanned = scans_.Covers(file);
  if ((known || being_scanned) && closes != Closes::kAllRead && WritersOpenUnseen(file.state)) {
    if (closes == Closes::kMayBeQueued) return false;
    Forget(file.state.id);
    known = nullptr;
  }
  if (access == Access::kOpen) {
    if (const auto reason = responder_.TakeExecAnswer(event, file.state)) return pass(*reason);
  }

  std::optional<Reason> harmless;
  if (known && known->verdict == Reason::kClean) {
    harmless = Reason::kCachedClean;
    if (!rules.tracing) {
      pass(*harmless);
      cache_.LeaveToKernel(file.fd, file.state, known->scanned);
      return true;
    }
  } else if (file.state.stamp.size == 0 && file.state.known && lane_.kind != LaneKind::kRemote) {
    harmless = Reason::kEmpty;
    if (!rules.tracing) return pass(*harmless);
  }

  Scope scope = ScopeOfFile(rules, lane_.id, file.fd, file.state, access);
  while (rules.stall_gate && scope.path.ends_with("/stall")) pause();
  if (!scope.treatment) {
    if (!scope.excluded_by) return pass(Reason::kOutOfScope);
    harmless = Reason::kExcluded;
  }
  if (!harmless && access == Access::kOpen && rules.features.open_flags &&
      file.writers() != Writers::kNone && open_flags_.AreWriteOnly(event.thread)) {
    harmless = Reason::kWriteOnly;
  }
  if (harmless && !rules.tracing) return pass(*harmless);

  Opener opener = Opener::Of(event.thread, rules.features);
  if (!harmless && exemptions_.Covers(rules, opener)) {
    harmless = Reason::kExempt;
    if (!rules.tracing) return pass(*harmless);
  }
  Request request = RequestFor(std::move(event), access, file, std::move(scope), std::move(opener));
  if (harmless) {
    responder_.Settle(request, {*harmless, ""});
  } else {
    Judge(std::move(request), file, known);
  }
  return true;
}

uint64_t Triage::Judge(Request request, FileProbe& file, const VerdictTable::Entry* known) {
  const Rules& rules = *lane_.rules;
  Outcome outcome;
  if (known) {
    outcome = {known->verdict == Reason::kInfected ? Reason::kCachedInfected : known->verdict,
               known->signature ? *known->signature : ""};
  } else if (file.state.stamp.size > rules.max_file_size) {
    outcome = {Reason::kOversize, "larger than scanner.max_file_size"};
  } else if (rules.no_scanner) {
    outcome = *rules.no_scanner;
  } else {
    return scans_.Submit(std::move(request), file);
  }
  const std::shared_ptr<const Fd> fd = request.event.file;
  responder_.Settle(request, outcome, fd);
  return 0;
}

void Triage::OnCloseWrite(Event& event) {
  const Rules& rules = *lane_.rules;
  FileProbe file(lane_, *event.file);
  if (!rules.ignore_writers) Forget(file.state.id);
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
    Judge(RequestFor(std::move(event), Access::kWrite, file, std::move(scope), std::move(writer)),
          file, nullptr);
  } else if (!lane_.outbox.Send(ChangeMessage("write", scope.path, false, wanted, writer),
                                Outbox::kRoutine) &&
             wanted) {
    lane_.outbox.SendOverflow();
  }
}

uint64_t Triage::Inspect(Fd fd, const Opener& writer) {
  Event event;
  event.file = std::make_shared<OpenFile>(std::move(fd));
  FileProbe file(lane_, *event.file);
  // A writer that is still at work will bring us back when it closes.
  if (!file.state.regular || file.state.stamp.size == 0 || file.writers() == Writers::kSome)
    return 0;
  const VerdictTable::Entry* known = cache_.Recall(file);
  if (known && known->verdict == Reason::kClean) return 0;
  Scope scope = ScopeOfFile(*lane_.rules, lane_.id, file.fd, file.state, Access::kWrite);
  if (!scope.treatment) return 0;
  return Judge(RequestFor(std::move(event), Access::kWrite, file, std::move(scope), writer), file,
               known);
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
