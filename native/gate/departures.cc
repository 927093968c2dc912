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
  if (name.empty()) return;
  const Extent extent = directory ? Extent::kSlippedTree : Extent::kSlippedFile;
  Hold(rules, event.pid, {extent, device, event.file, std::move(name), remembered});
}

void Departures::OnMovedSelf(const Rules& rules, const HandleEvent& event, uint64_t device) {
  std::string* name = vacated_.Find(event.pid);
  if (!name || name->empty()) return;
  Hold(rules, event.pid,
       {Extent::kSlippedTree, device, event.directory, std::exchange(*name, ""), false});
}

void Departures::Hold(const Rules& rules, pid_t mover, Departure departure) {
  static const pid_t self = getpid();
  if (mover == self) return;
  if (departure.extent == Extent::kSlippedTree) {
    Opener process = Opener::Of(mover, rules.features);
    process.ReadOrigin();
    // What an excluded program has just written there is no more wanted than its other writes.
    if (!exemptions_.Covers(rules, process)) {
      departure.extent = Extent::kDeparted;
      departure.mover = std::move(process);
    }
  }
  held_.push_back(std::move(departure));
}

void Departures::OnArrival(const HandleEvent& event, uint64_t device, const std::string& name,
                           bool queued) {
  // Bounds the harm if a directory above it leaves, of which its own events say nothing.
  constexpr std::chrono::seconds kRemembered(5);
  if (!event.file) return;
  const auto is_this = [&](const Departure& each) {
    return each.device == device && each.handle == event.file;
  };
  if (!(event.mask & FAN_ONDIR)) {
    if (queued) std::erase_if(held_, is_this);
    return;
  }
  if (queued) {
    AssumeWalk();
    arrived_.Set(ArrivalKey(device, event.file), {name, Clock::now() + kRemembered});
  }
  if (std::any_of(held_.begin(), held_.end(), is_this)) return;
  // It comes from outside, and these had left it before.
  std::erase_if(held_, [&](const Departure& each) {
    return !each.remembered && each.name != name && IsWithin(each.name, name);
  });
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
