#include "gate/lane.h"

#include <sys/syscall.h>
#include <unistd.h>

#include <utility>

#include "gate/decision.h"
#include "gate/marking.h"
#include "sys/faults.h"

namespace fangate {
namespace {

// Without a lease, only the process that made or wrote the file can be asked.
bool IsBeingWritten(FileProbe& file, const Opener& writer) {
  const bool open = file.writers() == Writers::kUnknown
                        ? HasOpen(writer.pid, file.state.id, OpenFor::kWriting).value_or(false)
                        : file.writers() == Writers::kSome;
  // One that has added to the file since it was looked at counts too: its close may come unplaced.
  return open || (file.handle && CachedStateOf(file.fd).stamp.size > file.state.stamp.size);
}

}  // namespace

Lane::Lane(LaneContext context, int unmount_tracker, MarkGroups groups)
    : context_(std::move(context)),
      groups_(std::move(groups)),
      unmount_tracker_(CopyFromMainTable(unmount_tracker)) {
  // Each answer wakes every waiting opener, and they must not push this thread aside. A listener
  // must see an opener before it has gone.
  Worker::Hurry();
  const Rules& rules = *context_.rules;
  if (context_.kind != LaneKind::kLocal || !rules.features.directory_events) return;
  // A shared table grows only after a pause of many milliseconds, so grow it while it is not
  // shared.
  const Fd highest(
      syscall(SYS_fcntl, unmount_tracker_.fd(), F_DUPFD, rules.descriptor_budget + Group::kBatch));
  marks_.emplace(context_.id, context_.role, groups_, context_.rules, context_.outbox.socket(),
                 context_.counters);
}

void Lane::Configure(SharedRules rules) {
  BeforeRules(*rules);
  context_.rules = std::move(rules);
  cache_.Configure(*context_.rules);
  if (marks_) marks_->Configure(context_.rules);
  const std::optional<Outcome>& release = context_.rules->no_scanner;
  if (context_.rules->stands_in && release) scans_.FailAll(*release);
}

void Lane::Resolve(uint64_t scan, const Outcome& outcome, uint64_t age_ms) {
  ReadCloses();
  const bool background = scans_.IsBackground(scan);
  const Reason reason = scans_.ReasonOf(scan, outcome);
  const uint64_t dropped = responder_.dropped_findings();
  const std::optional<Scans::FoundClean> clean =
      scans_.Resolve(scan, outcome, std::chrono::milliseconds(age_ms));
  // The queue counts its own files, after their last try.
  if (background && IsFallback(reason) && !conclusions_.contains(scan))
    context_.outbox.Send(UnscannedMessage{reason}, Outbox::kDetection);
  while (const auto awaited = conclusions_.extract(scan))
    SendConclusion(awaited.mapped(), reason, dropped);
  if (!clean || !marks_) return;
  FileProbe file = context_.Probe(*clean->file);
  if (VerdictOn(file)) marks_->LeaveToKernel(file, clean->scanned);
}

void Lane::Confirm(uint32_t request, uint64_t scan) {
  ConfirmedReply reply{request};
  if (const std::shared_ptr<OpenFile> open = scans_.FileOf(scan)) {
    FileProbe file = context_.Probe(*open);
    VerdictOn(file);
    // A listener would hear of a mapping's writer only later.
    const bool no_writer = file.writers() == Writers::kNone;
    reply.unchanged = scans_.FileOf(scan) && (no_writer || file.state.only_root_can_write);
    reply.only_root_can_write = no_writer && file.state.only_root_can_write;
  }
  context_.outbox.Send(reply);
}

void Lane::TakeHot(uint32_t request) {
  const HotFiles::File file = cache_.hot().TakeHottest().value_or(HotFiles::File());
  context_.outbox.Send(HotReply{request, file.device, file.handle.bytes()});
}

void Lane::Mark(uint32_t request, int path, uint64_t mount_id, Set<Access> events) {
  context_.outbox.Send(MarkMount(request, path, mount_id, [&](int top) {
    constexpr unsigned kSilent =
        FAN_MARK_ADD | FAN_MARK_FILESYSTEM | FAN_MARK_IGNORED_MASK | FAN_MARK_IGNORED_SURV_MODIFY;
    if (!unmount_tracker_.MarkPath(kSilent, FAN_CLOSE_WRITE, top)) Check(-1, "fanotify_mark");
    const bool by_handle = MarkFilesystem(events, top);
    // Asking a file server for its id could wait.
    return MarkedReply{request, context_.kind == LaneKind::kLocal ? FilesystemIdOf(top) : 0,
                       by_handle};
  }));
}

const VerdictTable::Entry* Lane::VerdictOn(FileProbe& file) {
  const VerdictTable::Entry* last = LastVerdictOn(file);
  return last && !last->outdated ? last : nullptr;
}

const VerdictTable::Entry* Lane::LastVerdictOn(FileProbe& file) {
  // In this order: see validity.h.
  if (cache_.verdicts().Find(file.key) || scans_.Has(file.key)) file.writers();
  ReadCloses();
  scans_.Covers(file);
  return cache_.Recall(file);
}

void Lane::ForgetFile(uint64_t key) {
  if (IsInjected(Fault::kIgnoreWriters) || IsInjected(Fault::kIgnoreCloses)) return;
  cache_.verdicts().Erase(key);
  scans_.Spoil(key);
  reopens_.NoteClose(key);
}

void Lane::ForgetAll(FlushCause cause) {
  // The local gate is open even when it has nothing to gate.
  const std::vector<Filesystem>& all = context_.rules->filesystems;
  if (std::any_of(all.begin(), all.end(),
                  [this](const Filesystem& each) { return each.IsOn(context_.id); })) {
    context_.counters.CountFlush(cause);
  }
  scans_.SpoilAll();
  rechecks_.Renew();
  const std::vector<Watch>& watches = context_.rules->watches;
  const bool overtaken = cause == FlushCause::kSignatures || cause == FlushCause::kScanner;
  if (overtaken) cache_.hot().LineUp(context_.rules->cache_max_age);
  if (!overtaken) reopens_.Clear();
  if (overtaken && context_.role == LaneRole::kGate &&
      std::ranges::any_of(watches, [](const Watch& each) { return each.treatment.rechecks; })) {
    cache_.verdicts().Outdate();
  } else {
    cache_.verdicts().Clear();
  }
}

void Lane::Forget(uint32_t request, std::optional<uint64_t> device, FlushCause cause) {
  if (!device) {
    ForgetAll(cause);
    SweepMarks();
    return Settle(request);
  }
  // The marks of files go with the filesystem, or else still hear of every change.
  context_.counters.CountFlush(cause);
  scans_.SpoilAll();
  // A file of a subvolume or an overlay can have a device that no filesystem of ours has.
  std::unordered_set<uint64_t> others;
  for (const Filesystem& each : context_.rules->filesystems) others.insert(each.device);
  others.erase(*device);
  const bool exact = !context_.rules->MayBeSubvolume(*device);
  cache_.verdicts().EraseIf(
      [&](const FileId& id) { return exact ? id.device == *device : !others.contains(id.device); });
  Ping(request);
}

void Lane::SweepMarks() {
  if (!marks_) return;
  std::unordered_set<uint64_t> awaited;
  scans_.ForEachAwaited([&](uint64_t key, int) { awaited.insert(key); });
  marks_->Sweep(std::move(awaited));
}

Clock::time_point Lane::KeepTime() {
  cache_.verdicts().GiveWay();
  Clock::time_point deadline = scans_.Expire();
  deadline = std::min({deadline, responder_.ReportRepeats(), reopens_.KeepTime()});
  if (!marks_) return deadline;
  if (Clock::now() >= marks_->next_sweep()) SweepMarks();
  return std::min(deadline, marks_->next_sweep());
}

void Lane::ReportLoss(const Event& event) {
  Opener opener = event.thread > 0 ? Opener::Of(event.thread, context_.rules->features) : Opener();
  if (opener.pid == getpid()) return;  // Our own open has failed as well, and says so.
  context_.counters.lost_events++;
  opener.ReadOrigin();
  const LostMessage lost{context_.id, event.error, context_.role == LaneRole::kGate,
                         std::move(opener)};
  if (!context_.outbox.Send(lost, Outbox::kRoutine)) context_.counters.dropped_reports++;
}

// The path that TypeScript opened may have led elsewhere, and on a file server even closing waits.
bool Lane::IsOurs(int file) const {
  const FileState state = CachedStateOf(AT_FDCWD, "/proc/self/fd/" + std::to_string(file));
  const Filesystem* filesystem = FindMount(*context_.rules, state.mount_id).first;
  return state.known && filesystem && filesystem->IsOn(context_.id);
}

Fd Lane::Borrow(int file) const {
  try {
    return CopyFromMainTable(file);
  } catch (const std::system_error&) {
    context_.counters.CountFailure(Failure::kHandover);
    return {};
  }
}

void Lane::Inspect(uint32_t request, uint32_t conclusion, int file, bool heard,
                   const std::vector<Use>& uses) {
  const uint64_t dropped = responder_.dropped_findings();
  Examined examined{.reason = Reason::kError};
  if (heard || IsOurs(file)) {
    Fd copy = Borrow(file);
    examined = copy ? Examine(std::move(copy), uses) : Examined{.later = true};
  }
  context_.outbox.Send(InspectedReply{request, examined.later, examined.writer});
  if (examined.scan != 0) {
    conclusions_.emplace(examined.scan, conclusion);
  } else {
    SendConclusion(conclusion, examined.reason, dropped);
  }
}

// The queue must bring a file again whose report has been dropped.
void Lane::SendConclusion(uint32_t request, Reason reason, uint64_t dropped_before) {
  const bool reported = responder_.dropped_findings() == dropped_before;
  context_.outbox.Send(ConcludedReply{request, reported ? reason : Reason::kOverload});
}

void Lane::Sift(uint32_t request, const std::vector<ListedFile>& files) {
  ReadCloses();
  std::string clean;
  for (const ListedFile& file : files) {
    const VerdictTable::Entry* entry = cache_.Recall(file);
    clean += entry && !entry->outdated && IsCleanEverywhere(*context_.rules, entry) ? '1' : '0';
  }
  context_.outbox.Send(SiftedReply{request, clean});
}

void Lane::Drain(uint32_t request) {
  ReadQueued();
  Ping(request);
}

Lane::Examined Lane::Examine(Fd fd, const std::vector<Use>& uses) {
  const auto open = std::make_shared<OpenFile>(std::move(fd));
  FileProbe file = context_.Probe(*open);
  if (!file.state.regular) return {.reason = Reason::kEmpty};
  // A writer that is still at work will bring us back when it closes.
  const auto is_unfinished = [&](const Use& use) {
    return use.cause == Cause::kWritten && IsBeingWritten(file, use.opener);
  };
  if (file.state.stamp.size == 0) {
    return {.reason = Reason::kEmpty,
            .writer = std::any_of(uses.begin(), uses.end(), is_unfinished)};
  }
  const VerdictTable::Entry* cached = VerdictOn(file);
  if (IsCleanEverywhere(*context_.rules, cached)) return {.reason = Reason::kCachedClean};

  Examined reply;
  std::vector<std::pair<Request, std::optional<Outcome>>> requests;
  for (const Use& use : uses) {
    if (is_unfinished(use)) {
      reply.writer = true;
    } else if (std::optional<Request> request = RequestFor(use, file)) {
      request->event.file = open;
      auto outcome = OutcomeWithoutScan(*context_.rules, file.state, cached, request->treatment);
      requests.emplace_back(std::move(*request), std::move(outcome));
    }
  }
  // All join the first one's scan, which must be a real one if any watch wants that.
  std::stable_partition(requests.begin(), requests.end(), [&](const auto& each) {
    return !each.first.treatment.IsOversize(file.state);
  });
  for (auto& [request, outcome] : requests) {
    if (outcome) {
      responder_.Settle(request, *outcome, open);
      reply.reason = Judge(*context_.rules, request.treatment, file.state, *outcome).reason;
    } else if (reply.scan != 0) {
      scans_.Add(reply.scan, std::move(request));
    } else if (context_.rules->no_scanner || !scans_.HasRoomFor(request.opener.uid)) {
      return {.later = true};
    } else {
      reply.scan = scans_.Submit(std::move(request), file);
      // With room for it, nothing else is settled without a scan.
      if (reply.scan == 0) reply.reason = Reason::kOversize;
    }
  }
  return reply;
}

// A use is judged by where it happened, wherever the file has gone since.
std::optional<Request> Lane::RequestFor(const Use& use, const FileProbe& file) const {
  const Rules& rules = *context_.rules;
  Scope scope;
  for (const Access access : {use.access, Access::kOpen, Access::kExec, Access::kRead}) {
    scope = use.path.empty() ? ScopeOfFile(rules, context_.id, file.fd, file.state, access, 0)
                             : ScopeOfPath(rules, use.path, file.state.mount_id, access);
    if (scope.treatment || use.cause == Cause::kWritten) break;
  }
  if (use.cause == Cause::kWritten) scope = ScopeOfSharedWrite(rules, std::move(scope), file.state);
  if (!scope.treatment) return std::nullopt;

  Request request;
  request.access = use.access;
  request.file = file.state;
  request.path = std::move(scope.path);
  request.treatment = *scope.treatment;
  request.opener = use.opener;
  request.swept = use.cause == Cause::kSwept;
  // Nobody asked for the scan of a log that was appended to, so its size is nobody's concern.
  request.fell_back = use.cause == Cause::kOpenedToWrite;
  if (use.cause == Cause::kOpened || use.cause == Cause::kOpenedToWrite) {
    request.treatment.enforce = request.treatment.quarantine = false;
  } else if (std::string now = PathOf(file.fd, file.state); now.size() > 1 && now != use.path) {
    request.judged_at = std::exchange(request.path, std::move(now));
  }
  if (request.swept && !request.judged_at.empty()) {
    const Scope now = ScopeOfPath(rules, request.path, file.state.mount_id, use.access);
    request.spared = now.watch != scope.watch || now.excluded_by;
  }
  if (use.presumed) {
    const std::string now = PathOf(file.fd, file.state);
    request.spared =
        ScopeOfPath(rules, now, file.state.mount_id, use.access).treatment != request.treatment;
  }
  return request;
}

void Lane::OfferDirectoryOf(uint32_t request, int place, pid_t holder) {
  if (const Fd copy = Borrow(place); copy && marks_) {
    const Scope scope = ScopeOfFile(*context_.rules, context_.id, copy.get(),
                                    CachedStateOf(copy.get()), Access::kOpen, holder);
    if (scope.filesystem && scope.filesystem->IsOn(context_.id)) marks_->OfferDirectoryOf(scope);
  }
  Settle(request);
}

void Lane::Recall(uint32_t request, int file) {
  OpenFile copy(IsOurs(file) ? Borrow(file) : Fd());
  FileProbe probe = context_.Probe(copy);
  if (const VerdictTable::Entry* entry = VerdictOn(probe); entry && !IsFallback(entry->verdict)) {
    const std::string signature = entry->found ? entry->found->text : "";
    context_.outbox.Send(
        CachedReply{request, entry->verdict, signature, Clock::now() - entry->scanned});
  } else {
    context_.outbox.Send(NotCachedReply{request});
  }
}

void Lane::Afterwards(const std::function<void(Outbox&)>& then) {
  if (marks_) {
    marks_->Afterwards(then);
  } else {
    then(context_.outbox);
  }
}

void Lane::Settle(uint32_t request) {
  Afterwards([request](Outbox& outbox) { outbox.Send(DoneReply{request}); });
}

void Lane::ListMarks(uint32_t request) {
  Afterwards([request, groups = FilesystemGroups()](Outbox& outbox) {
    std::string lines;
    for (const SharedGroup& group : groups) lines += group->ListMarks();
    outbox.Send(MarkListReply{request, lines});
  });
}

void Lane::Stop(uint32_t request) {
  const Outcome stopping{Reason::kStopped, "the watch on this filesystem is ending"};
  auto rules = std::make_shared<Rules>(*context_.rules);
  rules->no_scanner = stopping;
  rules->marks_files = rules->marks_directories = false;
  Configure(std::move(rules));
  for (const SharedGroup& group : FilesystemGroups()) group->Flush(FAN_MARK_FILESYSTEM);
  scans_.FailAll(stopping);
  // A verdict that comes from now on is reported to nobody, so it must not end a file's turn.
  for (const auto& [scan, conclusion] : std::exchange(conclusions_, {}))
    context_.outbox.Send(ConcludedReply{conclusion, Reason::kError});
  Finish();
  reopens_.Clear();
  responder_.ReportAllRepeats();
  Ping(request);
}

}  // namespace fangate
