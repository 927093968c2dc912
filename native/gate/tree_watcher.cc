#include "gate/tree_watcher.h"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "gate/marking.h"
#include "scope/scope.h"

namespace fangate {
namespace {

constexpr uint64_t kArrivals = FAN_CREATE | FAN_MOVED_TO;
// A directory that is moved raises both: the first has its old name, and the second its handle.
constexpr uint64_t kDepartures = FAN_MOVED_FROM | FAN_MOVE_SELF;
constexpr uint64_t kOtherChanges = FAN_DELETE | FAN_ATTRIB;

// The kernel merges events for one name, and this is their likeliest order.
constexpr std::array<std::pair<uint64_t, ChangeKind>, 5> kKinds = {
    {{FAN_CREATE, ChangeKind::kCreate},
     {FAN_MOVED_TO, ChangeKind::kMoveIn},
     {FAN_ATTRIB, ChangeKind::kAttrib},
     {FAN_MOVED_FROM, ChangeKind::kMoveOut},
     {FAN_DELETE, ChangeKind::kDelete}}};

// Whether a directory holds a watch that scans writes.
bool HoldsWriteWatch(const Rules& rules, const std::string& directory) {
  return std::any_of(rules.watches.begin(), rules.watches.end(), [&](const Watch& watch) {
    return watch.treatment.events.Has(Access::kWrite) && watch.path.starts_with(directory + "/");
  });
}

std::string KeyOf(const Filesystem& filesystem, const Handle& directory) {
  return std::to_string(filesystem.device) + " " + directory.bytes();
}

// From Linux 5.17 on, an event names what arrived, which may have moved on by the time it is read.
Group NewGroup() {
  constexpr unsigned kFlags = FAN_CLASS_NOTIF | FAN_REPORT_DFID_NAME;
  try {
    return Group(kFlags | FAN_REPORT_FID | FAN_REPORT_TARGET_FID);
  } catch (const std::system_error&) {
    return Group(kFlags);
  }
}

}  // namespace

TreeWatcher::TreeWatcher(Outbox& outbox, SharedRules rules)
    : outbox_(outbox), rules_(std::move(rules)), group_(NewGroup()) {}

void TreeWatcher::Mark(uint32_t request, int path, uint64_t mount_id, TreeInterest interest) {
  uint64_t mask = interest == TreeInterest::kNone ? 0 : kArrivals | kDepartures | FAN_ONDIR;
  if (interest == TreeInterest::kEverything) mask |= kOtherChanges;
  outbox_.Send(MarkMount(request, path, mount_id, [&](int top) {
    if (!group_.MarkFilesystem(mask, top)) Check(-1, "fanotify_mark");
    return DoneReply{request};
  }));
}

void TreeWatcher::Drain(uint32_t request) {
  for (size_t reads = group_.ReadsToDrain(); reads > 0; reads--) OnReadable(group_.fd());
  outbox_.Send(DoneReply{request});
}

void TreeWatcher::OnReadable(int) {
  group_.ReadHandleEvents([this](const HandleEvent& event) {
    bool complete = !(event.mask & FAN_Q_OVERFLOW);
    if (complete && !event.directory) return;  // A file's own move, or its count of links.
    for (const Filesystem& filesystem : rules_->filesystems) {
      if (complete && filesystem.fsid == event.filesystem_id) complete = Place(event, filesystem);
    }
    if (!complete) outbox_.SendOverflow(false);
  });
}

bool TreeWatcher::Place(const HandleEvent& event, const Filesystem& filesystem) {
  const bool directory = event.mask & FAN_ONDIR;
  // A new directory is empty, and what comes into it has events of its own.
  const bool arrived = event.mask & (directory ? FAN_MOVED_TO : kArrivals);
  // A file that has come under the same name is queued for that.
  const bool left = event.mask & FAN_MOVED_FROM && (directory || !arrived);
  if (directory && event.mask & FAN_MOVE_SELF) OnDirectoryMoved(event, filesystem);
  if (!arrived && !left && !rules_->tracing) return true;

  const Located parent = Locate(filesystem, event.directory);
  std::vector<std::string> aliases;
  if (parent.result == Located::Result::kFound) {
    const std::string path = event.name == "." ? parent.path : parent.path + "/" + event.name;
    aliases = AliasesOf(filesystem, *parent.mount, path);
  }
  if (left) OnDeparture(event, filesystem, aliases);
  if (parent.result == Located::Result::kFailed) return !arrived;

  std::optional<std::string> name;
  bool wanted = false;
  for (const std::string& alias : aliases) {
    const Scope scope = ScopeOfName(*rules_, alias, Access::kWrite);
    const bool watched = scope.treatment || (directory && HoldsWriteWatch(*rules_, alias));
    wanted = arrived && watched;
    if (wanted || (scope.watch && rules_->tracing)) name = alias;
    if (wanted) break;
  }
  if (!name) return true;

  Opener process = Opener::Of(event.pid, rules_->features);
  process.ReadOrigin();
  if (rules_->tracing) Trace(event, *name, process);
  if (!wanted || exemptions_.Covers(*rules_, process)) return true;
  const Handle file = event.file ? event.file : Handle::Of(parent.file.get(), event.name);
  // A new file has its close. One that was moved in and has gone is for the queue to count.
  if (!file && !(event.mask & FAN_MOVED_TO)) return true;
  if (directory && file) arrived_.Set(KeyOf(filesystem, file), {*name, Clock::now()});
  outbox_.SendWanted({.cause = Cause::kWritten,
                      .extent = directory ? Extent::kTree : Extent::kFile,
                      .device = filesystem.device,
                      .handle = file.bytes(),
                      .path = *name,
                      .opener = process});
  return true;
}

// What leaves a watch may have been waiting for a walk, which will not find it now.
void TreeWatcher::OnDeparture(const HandleEvent& event, const Filesystem& filesystem,
                              std::vector<std::string> names) {
  constexpr std::chrono::seconds kJustNow(5);
  static const pid_t self = getpid();
  const bool directory = event.mask & FAN_ONDIR;
  // A tree that was emptied as it came may have been removed by now, or moved on.
  const Arrival* parent = arrived_.Find(KeyOf(filesystem, event.directory));
  if (parent && Clock::now() - parent->at < kJustNow)
    names.push_back(parent->name + "/" + event.name);
  const auto name = std::find_if(names.begin(), names.end(), [&](const std::string& each) {
    return ScopeOfName(*rules_, each, Access::kWrite).treatment ||
           (directory && HoldsWriteWatch(*rules_, each));
  });
  if (directory) return vacated_.Set(event.pid, name == names.end() ? "" : *name);
  if (name == names.end() || !event.file || event.pid == self) return;
  outbox_.SendWanted({.cause = Cause::kWritten,
                      .extent = Extent::kDepartedFile,
                      .device = filesystem.device,
                      .handle = event.file.bytes(),
                      .path = *name});
}

// The listener places a close by where its directory lies when the event is read, which may be
// after this move.
void TreeWatcher::OnDirectoryMoved(const HandleEvent& event, const Filesystem& filesystem) {
  const std::string* name = vacated_.Find(event.pid);
  if (!name || name->empty()) return;
  Opener process = Opener::Of(event.pid, rules_->features);
  process.ReadOrigin();
  if (exemptions_.Covers(*rules_, process)) return;
  outbox_.SendWanted({.cause = Cause::kWritten,
                      .extent = Extent::kDeparted,
                      .device = filesystem.device,
                      .handle = event.directory.bytes(),
                      .path = *name,
                      .opener = process});
}

void TreeWatcher::Trace(const HandleEvent& event, const std::string& path, const Opener& process) {
  for (const auto& [bit, kind] : kKinds) {
    if (event.mask & bit) outbox_.Send(ChangeMessage{kind, path, process}, Outbox::kRoutine);
  }
}

}  // namespace fangate
