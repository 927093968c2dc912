#include "gate/tree_watcher.h"

#include <algorithm>
#include <array>

#include "gate/marking.h"
#include "scope/scope.h"

namespace fangate {
namespace {

constexpr uint64_t kArrivals = FAN_CREATE | FAN_MOVED_TO;
constexpr uint64_t kOtherChanges = FAN_MOVED_FROM | FAN_DELETE | FAN_ATTRIB;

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

}  // namespace

void TreeWatcher::Mark(uint32_t request, int path, uint64_t mount_id, TreeInterest interest) {
  uint64_t mask = interest == TreeInterest::kNone ? 0 : kArrivals | FAN_ONDIR;
  if (interest == TreeInterest::kEverything) mask |= kOtherChanges;
  outbox_.Send(MarkMount(request, path, mount_id, [&](int top) {
    group_.MarkFilesystem(mask, top);
    return DoneReply{request};
  }));
}

void TreeWatcher::OnReadable() {
  group_.ReadHandleEvents([this](const HandleEvent& event) {
    bool complete = event.handle != nullptr;
    for (const Filesystem& filesystem : rules_->filesystems) {
      if (complete && filesystem.fsid == event.filesystem_id) complete = Handle(event, filesystem);
    }
    if (!complete) outbox_.SendOverflow();
  });
}

bool TreeWatcher::Handle(const HandleEvent& event, const Filesystem& filesystem) {
  const bool directory = event.mask & FAN_ONDIR;
  // A new directory is empty, and what comes into it has events of its own.
  const bool arrived = event.mask & (directory ? FAN_MOVED_TO : kArrivals);
  if (!arrived && !rules_->tracing) return true;

  const Located parent = Locate(filesystem, event.handle);
  if (parent.result == Located::Result::kFailed) return !arrived;
  if (parent.result != Located::Result::kFound) return true;
  const std::string path =
      event.name == "." ? parent.path : parent.path + "/" + std::string(event.name);

  std::optional<std::string> traced;
  for (const std::string& alias : AliasesOf(filesystem, *parent.mount, path)) {
    const Scope scope = ScopeOfName(*rules_, alias, Access::kWrite);
    if (arrived && (scope.treatment || (directory && HoldsWriteWatch(*rules_, alias)))) {
      return Report(event, alias, true);
    }
    if (scope.watch) traced = alias;
  }
  if (traced && rules_->tracing) Report(event, *traced, false);
  return true;
}

bool TreeWatcher::Report(const HandleEvent& event, const std::string& path, bool wanted) {
  Opener process = Opener::Of(event.pid, rules_->features);
  process.ReadOrigin();
  wanted = wanted && !exemptions_.Covers(*rules_, process);
  bool sent = true;
  for (const auto& [bit, kind] : kKinds) {
    if (!(event.mask & bit)) continue;
    const ChangeMessage message{
        .kind = kind,
        .path = path,
        .directory = (event.mask & FAN_ONDIR) != 0,
        .wanted = wanted && (bit & kArrivals),
        .opener = process,
    };
    sent = outbox_.Send(message, Outbox::kRoutine) && sent;
  }
  return sent || !wanted;
}

}  // namespace fangate
