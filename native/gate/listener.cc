#include "gate/listener.h"

#include <unistd.h>

#include "gate/decision.h"

namespace fangate {
namespace {

using namespace std::chrono_literals;
using Ending = HeardOpens::Ending;

MarkGroups HearingGroups(const LaneContext& lane) {
  MarkGroups groups{{}, kUseEvents, {}};
  if (lane.kind == LaneKind::kLocal && lane.rules->features.directory_events) {
    groups.silenced.push_back(
        std::make_shared<const Group>(FAN_CLASS_NOTIF | FAN_REPORT_FID | FAN_REPORT_DFID_NAME));
  }
  groups.silenced.push_back(std::make_shared<const Group>(FAN_CLASS_NOTIF | lane.ErrorFlag()));
  return groups;
}

}  // namespace

Listener::Listener(const LaneContext& context, int unmount_tracker, RecentOpeners& openers)
    : Lane(context, unmount_tracker, HearingGroups(context)), openers_(openers) {}

bool Listener::MarkFilesystem(Set<Access> events, int top) {
  const uint64_t uses = (events.Has(Access::kOpen) ? FAN_OPEN : 0) |
                        (events.Has(Access::kExec) ? FAN_OPEN_EXEC : 0) |
                        (events.Has(Access::kRead) ? FAN_ACCESS : 0);
  const uint64_t mask = uses | (events.bits != 0 ? FAN_CLOSE_WRITE : 0);
  const uint64_t read_closes = uses & (FAN_OPEN | FAN_ACCESS) ? FAN_CLOSE_NOWRITE : 0;
  const bool named = by_handle() && by_handle()->MarkFilesystem(mask | read_closes, top);
  if (!by_descriptor().MarkFilesystem(named ? 0 : mask, top)) Check(-1, "fanotify_mark");
  return named;
}

// The events of a filesystem that is leaving could not be placed afterwards.
void Listener::BeforeRules(const Rules& next) {
  const auto leaves = [&](const Filesystem& each) {
    const auto is_same = [&](const Filesystem& other) {
      return other.generation == each.generation && other.IsOn(context_.id);
    };
    return each.IsOn(context_.id) &&
           std::none_of(next.filesystems.begin(), next.filesystems.end(), is_same);
  };
  const SharedRules rules = context_.rules;
  if (std::any_of(rules->filesystems.begin(), rules->filesystems.end(), leaves)) ReadQueued();
}

void Listener::ReadQueued() {
  for (const SharedGroup& group : groups_.silenced) {
    for (size_t reads = group->ReadsToDrain(); reads > 0; reads--) OnReadable(group->fd());
  }
}

void Listener::Finish() {
  for (const SharedGroup& group : groups_.silenced) {
    // The marks have gone, so the queue only shrinks.
    while (group->Queued() > 0) OnReadable(group->fd());
  }
  opens_.EndAll();
}

void Listener::OnReadable(int source) {
  const Clock::time_point start = Clock::now();
  if (start - deaf_until_ > 200us) routine_run_ = 0;
  if (source == by_descriptor().fd()) {
    by_descriptor().ReadEvents(batch_);
    for (const Event& event : batch_) {
      if (event.file) {
        Hearing hearing(context_, event);
        Hear(hearing);
      } else if (event.error == 0) {
        OnOverflow();
      } else {
        ForgetAll(FlushCause::kLostEvents);  // It may have been the close of a writer.
        ReportLoss(event);
      }
    }
    batch_.clear();
  } else {
    by_handle()->ReadHandleEvents([this](const HandleEvent& event) {
      if (event.mask & FAN_Q_OVERFLOW) OnOverflow();
      // Copies of one disk image share their id, so more than one may match.
      for (const Filesystem& filesystem : context_.rules->filesystems) {
        if (!event.file || filesystem.fsid != event.filesystem_id || !filesystem.IsOn(context_.id))
          continue;
        Hearing hearing(context_, event, filesystem);
        Hear(hearing);
      }
    });
  }
  // Waking us would cost a busy program more than its event.
  deaf_until_ = Clock::now() + (IsBusy() ? 1ms : 0ms);
}

Task::Rest Listener::OnIdle() {
  const Clock::time_point due = std::min(KeepTime(), opens_.Expire());
  if (Clock::now() < deaf_until_) return {.until = std::min(due, deaf_until_)};
  return {.sources = {by_descriptor().fd(), by_handle() ? by_handle()->fd() : -1}, .until = due};
}

void Listener::Hear(Hearing& event) {
  static const pid_t self = getpid();
  routine_run_++;
  if (event.mask & FAN_CLOSE_WRITE) {
    // A write through a mapping may have left the stamp as it was, and fooled earlier uses.
    const VerdictTable::Entry* entry = cache_.verdicts().Find(event.key);
    const bool hidden =
        entry && entry->verdict == Reason::kClean &&
        (entry->stamp == event.Probe().state.stamp || event.Probe().state.only_root_can_write);
    ForgetFile(event.key);
    OnWrite(event, hidden);
  }
  if (event.pid == self) return;
  if (event.mask & (FAN_OPEN | FAN_OPEN_EXEC | FAN_ACCESS)) OnUse(event);
  if (event.mask & FAN_CLOSE_NOWRITE && !opens_.OnClose(event.key, event.pid, Ending::kRead)) {
    // Its maker has read it back, and the kernel merged that open with the first.
    if (const bool* only_made = new_files_.Find(event.key); only_made && *only_made) {
      event.mask |= FAN_OPEN;
      OnUse(event);
      opens_.OnClose(event.key, event.pid, Ending::kRead);
    }
  }
  if (event.mask & FAN_CLOSE_WRITE) {
    // If it was made where opens go unheard, its next opener must not be taken for its maker.
    if (!new_files_.Find(event.key)) new_files_.Set(event.key, false);
    opens_.OnClose(event.key, event.pid, Ending::kWritten);
  }
}

void Listener::OnWrite(Hearing& event, bool hidden) {
  const Rules& rules = *context_.rules;
  if (!hidden && !rules.tracing && !rules.AnyWatchHas(Access::kWrite)) return;
  const Opener writer = openers_.Of(event.pid, rules.features);
  const Scope& named = event.Place(Access::kWrite);
  // A look at the file is spared where it can make no difference.
  const bool shared = named.watch && named.filesystem && named.filesystem->shared_write_size > 0 &&
                      (named.treatment || named.excluded_by >= rules.excluded_paths.size());
  const Scope scope = shared ? ScopeOfSharedWrite(rules, named, event.Probe().state) : named;
  if (rules.tracing && scope.watch) {
    context_.outbox.Send(ChangeMessage{ChangeKind::kWrite, scope.path, writer}, Outbox::kRoutine);
  }
  if (!scope.filesystem || (!scope.treatment && !hidden)) return;
  routine_run_ = 0;
  const FileState& file = event.Probe().state;
  const bool wanted = scope.treatment && !exemptions_.Covers(rules, scope.exempt, writer);
  if (!file.regular || (!wanted && !hidden)) return;
  // The queue counts a watched file that has gone. Any other was most likely a temporary one.
  if ((event.IsGone() || file.links == 0) && !(wanted && scope.placed)) return;

  if (wanted && !scope.placed && !event.handle() && !rules.no_scanner &&
      scans_.HasRoomFor(writer.uid) && !scope.treatment->IsOversize(file)) {
    // Only its descriptor leads to this file, and the queue holds few, so it is scanned now.
    Request request{{}, Access::kWrite, file, scope.path, *scope.treatment, writer};
    request.event.file = event.readable_file();
    if (file.stamp.size > 0) scans_.Submit(std::move(request), event.Probe());
    return;
  }
  context_.outbox.SendWanted(
      {
          .cause = wanted ? Cause::kWritten : Cause::kOpenedToWrite,
          .device = scope.filesystem->device,
          .handle = event.handle().bytes(),
          .id = file.id,
          .path = scope.placed ? std::string_view(scope.path) : "",
          .size = file.stamp.size,
          .opener = writer,
      },
      wanted && !event.handle() ? event.readable_file() : nullptr);
}

void Listener::OnOverflow() {
  ForgetAll(FlushCause::kLostEvents);
  const std::vector<Filesystem>& all = context_.rules->filesystems;
  context_.outbox.SendOverflow(std::any_of(all.begin(), all.end(), [&](const Filesystem& each) {
    return each.IsOn(context_.id) && each.IsMonitored();
  }));
}

}  // namespace fangate
