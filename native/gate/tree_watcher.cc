#include "gate/tree_watcher.h"

#include <array>

#include "gate/marking.h"
#include "scope/scope.h"
#include "sys/faults.h"

namespace fangate {
namespace {

constexpr uint64_t kDepartures = FAN_MOVED_FROM | FAN_MOVE_SELF | FAN_DELETE;

// The kernel merges events for one name, and this is their likeliest order.
constexpr std::array<std::pair<uint64_t, ChangeKind>, 5> kKinds = {
    {{FAN_CREATE, ChangeKind::kCreate},
     {FAN_MOVED_TO, ChangeKind::kMoveIn},
     {FAN_ATTRIB, ChangeKind::kAttrib},
     {FAN_MOVED_FROM, ChangeKind::kMoveOut},
     {FAN_DELETE, ChangeKind::kDelete}}};

// From Linux 5.17 on, an event names what arrived, which may have moved on by the time it is read.
Group NewGroup() {
  if (IsInjected(Fault::kNoTreeGroup)) throw std::system_error(EMFILE, std::generic_category());
  constexpr unsigned kFlags = FAN_CLASS_NOTIF | FAN_REPORT_DFID_NAME;
  if (IsInjected(Fault::kNoTargetHandles)) return Group(kFlags);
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
  if (interest == TreeInterest::kEverything) mask |= FAN_ATTRIB;
  outbox_.Send(MarkMount(request, path, mount_id, [&](int top) {
    if (!group_.MarkFilesystem(mask, top)) Check(-1, "fanotify_mark");
    return DoneReply{request};
  }));
}

void TreeWatcher::Drain(uint32_t request) {
  for (size_t reads = group_.ReadsToDrain(); reads > 0; reads--) OnReadable(group_.fd());
  // The round that is under way may not cover them all, but the next does.
  for (const uint64_t end = rounds_ + 2; look_ahead_ > 0 && rounds_ < end;) OnReadable(group_.fd());
  outbox_.Send(DoneReply{request});
}

void TreeWatcher::OnReadable(int) {
  const size_t count = group_.ReadHandleEvents([this](const HandleEvent& event) {
    bool complete = !(event.mask & FAN_Q_OVERFLOW);
    if (complete && !event.directory) return;  // A file's own move, or its count of links.
    for (const Filesystem& filesystem : rules_->filesystems) {
      if (complete && filesystem.fsid == event.filesystem_id) complete = Place(event, filesystem);
    }
    if (complete) return;
    outbox_.SendOverflow(false);
    departures_.AssumeWalk();
    departures_.PresumeAll();
  });
  look_ahead_ = count == 0 ? 0 : look_ahead_ - std::min(count, look_ahead_);
  if (departures_.full()) {
    departures_.PresumeAll();
    look_ahead_ = 0;
  }
  if (look_ahead_ == 0 && !departures_.empty()) SendDepartures();
}

void TreeWatcher::SendDepartures() {
  rounds_++;
  departures_.SendRipe(outbox_);
  look_ahead_ = group_.Queued();
  if (look_ahead_ == 0) departures_.SendRipe(outbox_);
}

bool TreeWatcher::Place(const HandleEvent& event, const Filesystem& filesystem) {
  const bool directory = event.mask & FAN_ONDIR;
  // A new directory is empty, and what comes into it has events of its own.
  const bool arrived = event.mask & (directory ? FAN_MOVED_TO : kArrivals);
  const bool left = departures_.Notice(*rules_, event, filesystem);
  if (!arrived && !left && !rules_->tracing) return true;

  const Located parent = Locate(filesystem, event.directory);
  std::vector<std::string> aliases;
  if (parent.result == Located::Result::kFound) {
    const std::string path = event.name == "." ? parent.path : parent.path + "/" + event.name;
    aliases = AliasesOf(filesystem, *parent.mount, path);
  }
  if (left) departures_.OnNameLost(*rules_, event, filesystem, aliases);
  if (parent.result == Located::Result::kFailed) return !arrived;
  if (!arrived && !rules_->tracing) return true;

  std::optional<std::string> name;
  bool wanted = false;
  for (const std::string& alias : aliases) {
    wanted = arrived && IsWatchedForWrites(*rules_, alias, directory);
    if (wanted || (rules_->tracing && ScopeOfName(*rules_, alias, Access::kWrite).watch))
      name = alias;
    if (wanted) break;
  }
  if (arrived && !wanted) departures_.OnNameGained(*rules_, event, filesystem.device, aliases);
  if (!name) return true;
  if (wanted && directory) departures_.OnDirectoryArrived(*name);

  Opener process = Opener::Of(event.pid, rules_->features);
  process.ReadOrigin();
  if (rules_->tracing) Trace(event, *name, process);
  if (!wanted || exemptions_.Covers(*rules_, ExemptAt(*rules_, aliases, directory), process))
    return true;
  departures_.OnQueued(event, filesystem.device);
  const Handle file = event.file ? event.file : Handle::Of(parent.file.get(), event.name);
  // A new file has its close. One that was moved in and has gone is for the queue to count.
  if (!file && !(event.mask & FAN_MOVED_TO)) return true;
  outbox_.SendWanted({.cause = Cause::kWritten,
                      .extent = directory ? Extent::kTree : Extent::kFile,
                      .device = filesystem.device,
                      .handle = file.bytes(),
                      .path = *name,
                      .opener = process});
  return true;
}

void TreeWatcher::Trace(const HandleEvent& event, const std::string& path, const Opener& process) {
  for (const auto& [bit, kind] : kKinds) {
    if (event.mask & bit) outbox_.Send(ChangeMessage{kind, path, process}, Outbox::kRoutine);
  }
}

}  // namespace fangate
