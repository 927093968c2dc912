#include "gate/departures.h"

#include <unistd.h>

#include <algorithm>

#include "scope/locate.h"
#include "scope/scope.h"

namespace fangate {
namespace {

std::string ArrivalKey(uint64_t device, const Handle& directory) {
  return std::to_string(device) + " " + directory.bytes();
}

// As the quarantine's moves are.
bool IsOurs(const HandleEvent& event) {
  static const pid_t self = getpid();
  return event.pid == self;
}

}  // namespace

bool IsWatchedForWrites(const Rules& rules, const std::string& name, bool directory) {
  const auto lies_below = [&](const Watch& watch) {
    return watch.treatment.events.Has(Access::kWrite) && watch.path.starts_with(name + "/");
  };
  return ScopeOfName(rules, name, Access::kWrite).treatment ||
         (directory && std::any_of(rules.watches.begin(), rules.watches.end(), lies_below));
}

void Departures::OnMovedFrom(const Rules& rules, const HandleEvent& event, uint64_t device,
                             const std::vector<std::string>& names) {
  const bool directory = event.mask & FAN_ONDIR;
  const auto is_watched = [&](const std::string& name) {
    return IsWatchedForWrites(rules, name, directory);
  };
  const auto located = std::find_if(names.begin(), names.end(), is_watched);
  const bool remembered = located == names.end();
  std::string name = remembered ? "" : *located;
  // A tree that was emptied as it came may have been removed by now, or moved on.
  const Arrival* parent = arrived_.Find(ArrivalKey(device, event.directory));
  if (remembered && parent && Clock::now() < parent->expires &&
      is_watched(parent->name + "/" + event.name))
    name = parent->name + "/" + event.name;

  if (!event.file) {
    if (directory) vacated_.Set(event.pid, name);
    return;
  }
  if (Arrival* own = arrived_.Find(ArrivalKey(device, event.file))) own->expires = {};
  if (name.empty() || IsOurs(event)) return;
  if (directory) HoldDeparted(rules, event.pid, device, event.file, name);
  const Extent extent = directory ? Extent::kSlippedTree : Extent::kSlippedFile;
  held_.push_back({extent, device, event.file, std::move(name), !remembered});
}

void Departures::OnMovedSelf(const Rules& rules, const HandleEvent& event, uint64_t device) {
  // It is kept, since two moves from one name may have become one event.
  const std::string* name = vacated_.Find(event.pid);
  if (name && !name->empty()) HoldDeparted(rules, event.pid, device, event.directory, *name);
}

void Departures::HoldDeparted(const Rules& rules, pid_t mover, uint64_t device,
                              const Handle& directory, const std::string& name) {
  Opener process = Opener::Of(mover, rules.features);
  process.ReadOrigin();
  if (exemptions_.Covers(rules, process)) return;
  held_.push_back({Extent::kDeparted, device, directory, name, false, std::move(process)});
}

void Departures::OnDirectoryMovedTo(const HandleEvent& event, const Filesystem& filesystem) {
  const auto is_this = [&](const Departure& each) {
    return each.Is(filesystem.device, event.file);
  };
  if (!event.file || held_.empty() || std::any_of(held_.begin(), held_.end(), is_this)) return;
  const Located now = Locate(filesystem, event.file);
  if (now.result != Located::Result::kFound) return;
  // It comes from outside the watches, so what had left it before was never in one.
  for (const std::string& top : AliasesOf(filesystem, *now.mount, now.path)) {
    std::erase_if(held_, [&](const Departure& each) {
      return each.doubtful && each.name.starts_with(top + "/");
    });
  }
}

void Departures::OnQueued(const HandleEvent& event, uint64_t device, const std::string& name) {
  // Bounds the harm if a directory above it leaves, of which its own events say nothing.
  constexpr std::chrono::seconds kRemembered(5);
  if (!event.file) return;
  if (event.mask & FAN_ONDIR) {
    AssumeWalk();
    arrived_.Set(ArrivalKey(device, event.file), {name, Clock::now() + kRemembered});
  } else {
    std::erase_if(held_, [&](const Departure& each) { return each.Is(device, event.file); });
  }
}

void Departures::SendTo(Outbox& outbox) {
  for (const Departure& each : std::exchange(held_, {})) {
    outbox.SendWanted({.cause = Cause::kWritten,
                       .extent = each.extent,
                       .device = each.device,
                       .handle = each.handle.bytes(),
                       .path = each.name,
                       .opener = each.mover});
  }
}

}  // namespace fangate
