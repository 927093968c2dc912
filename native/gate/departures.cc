#include "gate/departures.h"

#include <unistd.h>

#include <algorithm>
#include <climits>

#include "scope/locate.h"
#include "scope/scope.h"

namespace fangate {
namespace {

// Stands in for the path of a directory that has been removed, or may be.
std::string NameOfGone(uint64_t device, const Handle& directory) {
  return std::to_string(device) + " " + directory.bytes();
}

bool IsWatched(const Rules& rules, const std::string& name, bool directory) {
  return name.starts_with('/') && IsWatchedForWrites(rules, name, directory);
}

std::vector<std::string> NamesNow(const Filesystem& filesystem, const Handle& directory) {
  const Located now = Locate(filesystem, directory);
  if (now.result != Located::Result::kFound) return {};
  return AliasesOf(filesystem, *now.mount, now.path);
}

// A watched one if there is any, and otherwise the same for all that lies below one directory.
std::string BestOf(const Rules& rules, const std::vector<std::string>& names, bool directory) {
  const auto watched = std::find_if(names.begin(), names.end(), [&](const std::string& name) {
    return IsWatched(rules, name, directory);
  });
  return watched == names.end() ? names.front() : *watched;
}

uint32_t LinksOf(const Filesystem& filesystem, const Handle& handle) {
  const Fd file = OpenByHandle(filesystem, handle);
  return file ? CachedStateOf(file.get()).links : 0;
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

void Departures::SetWalksOwed(bool owed) {
  ForgetPastWalks();
  walks_owed_ = owed;
}

void Departures::AssumeWalk() { walk_assumed_until_ = Clock::now() + std::chrono::seconds(5); }

void Departures::ForgetPastWalks() {
  if (WantsFiles()) return;
  former_names_ = {};
  named_.Clear();
  named_since_arrival_.Clear();
}

bool Departures::Notice(const Rules& rules, const HandleEvent& event,
                        const Filesystem& filesystem) {
  events_++;
  ForgetPastWalks();
  if (!(event.mask & FAN_ONDIR)) {
    if (!event.file || !WantsFiles() || IsOurs(event)) return false;
    // Some programs move a file by a new link and a deletion.
    return event.mask & FAN_MOVED_FROM || (event.mask & FAN_DELETE && named_.MayHave(event.file) &&
                                           LinksOf(filesystem, event.file) > 0);
  }
  if (event.mask & FAN_MOVED_TO) OnDirectoryMovedTo(event, filesystem);
  // It has the handle that FAN_MOVED_FROM lacks before Linux 5.17. The kernel merges events, so the
  // name may be another directory's, and may have been that of several.
  const std::string* name = event.mask & FAN_MOVE_SELF ? vacated_.Find(event.pid) : nullptr;
  if (name && !name->empty()) {
    Hold(rules, {filesystem.device, event.directory, true, event.pid, events_, *name, false, true},
         false);
  }
  // Another directory may take its name, and is not to be credited with what happened in it.
  if (event.mask & FAN_DELETE) strays_.Doubt();
  if (event.mask & FAN_MOVED_FROM) return true;
  return event.mask & FAN_DELETE && event.file &&
         (event.mask & kArrivals || orphans_.HasBelow(NameOfGone(filesystem.device, event.file)));
}

Move Departures::MoveOf(const Rules& rules, const HandleEvent& event, uint64_t device,
                        const std::vector<std::string>& names) {
  Move move{device, event.file, (event.mask & FAN_ONDIR) != 0, event.pid, events_};
  if (names.empty()) {
    const std::string gone = NameOfGone(device, event.directory);
    const std::string* was = removed_.Find(gone);
    move.name = (was ? *was : gone) + "/" + event.name;
  } else {
    move.name = BestOf(rules, names, move.directory);
  }
  return move;
}

void Departures::OnNameGained(const Rules& rules, const HandleEvent& event, uint64_t device,
                              const std::vector<std::string>& names) {
  if (!event.file || IsOurs(event)) return;
  if (event.mask & FAN_CREATE && WantsFiles()) {
    named_.Add(event.file);
    named_since_arrival_.Add(event.file);
  }
  Move move = MoveOf(rules, event, device, names);
  move.came = true;
  // One that has left may have lain here when the events within it were read, and moved on since.
  const Former* former =
      move.directory ? former_names_.Find(NameOfGone(device, event.file)) : nullptr;
  if (former) Claim(rules, move.name, Former(*former), true);
  Place(rules, std::move(move));
}

void Departures::OnNameLost(const Rules& rules, const HandleEvent& event,
                            const Filesystem& filesystem, const std::vector<std::string>& names) {
  const bool moved = event.mask & FAN_MOVED_FROM;
  Move move = MoveOf(rules, event, filesystem.device, names);
  const std::string name = move.name;
  const bool watched = IsWatched(rules, name, move.directory);
  if (!event.file) {
    vacated_.Set(event.pid, watched ? name : "");
  } else if (!move.directory) {
    // The link that is left may be an old one.
    move.presumed = !moved && (!named_since_arrival_.MayHave(event.file) ||
                               LinksOf(filesystem, event.file) > 1);
    Place(rules, std::move(move));
  } else if (moved) {
    if (strays_.HasBelow(name)) strays_.Doubt();  // As for a removal.
    Place(rules, std::move(move));
    if (watched) Follow(rules, event.file, filesystem, {name, events_});
  } else if (name.size() < PATH_MAX) {
    const std::string gone = NameOfGone(filesystem.device, event.file);
    // If the kernel has merged its removal into its arrival, the events within it are yet to come.
    if (event.mask & kArrivals) removed_.Set(gone, name);
    for (Move& each : orphans_.TakeBelow(gone, name)) Place(rules, std::move(each));
  }
}

void Departures::Follow(const Rules& rules, const Handle& directory, const Filesystem& filesystem,
                        const Former& former) {
  std::vector<std::string> names = NamesNow(filesystem, directory);
  if (!names.empty() && IsWatched(rules, BestOf(rules, names, true), true)) return;
  AssumeWalk();
  names.push_back(NameOfGone(filesystem.device, directory));
  for (const std::string& name : names) Claim(rules, name, former, false);
}

// From now on, the events below `name` get the names that they had in the watch.
void Departures::Claim(const Rules& rules, const std::string& name, const Former& former,
                       bool presumed) {
  if (const Former* known = former_names_.Find(name); known && known->left == former.left) return;
  former_names_.Set(name, former);
  for (Move& move : StraysFor(name).TakeBelow(name, name)) {
    move.presumed |= presumed;
    Place(rules, std::move(move));
  }
}

const Departures::Former* Departures::FormerAbove(const std::string& name, size_t& length) {
  if (former_names_.empty()) return nullptr;
  for (length = name.rfind('/'); length != 0 && length != std::string::npos;
       length = name.rfind('/', length - 1)) {
    if (const Former* former = former_names_.Find(name.substr(0, length))) return former;
  }
  return nullptr;
}

void Departures::Place(const Rules& rules, Move move) {
  if (IsWatched(rules, move.name, move.directory)) return Hold(rules, std::move(move), true);
  size_t length = 0;
  const Former* former = FormerAbove(move.name, length);
  // The directory that has that name now may be another, whose departure is yet to be read.
  const bool afterwards = !former || move.event > former->left;
  if (afterwards) StraysFor(move.name).Add(move);
  if (!former) return;
  move.name.replace(0, length, former->name);
  move.presumed |= afterwards;
  if (afterwards && move.came) {
    // What comes into a directory that has left is no concern of the watch, and may be what goes.
    if (move.directory) OnDirectoryArrived(move.name);
  } else if (IsWatched(rules, move.name, move.directory)) {
    Hold(rules, std::move(move), true);
  }
}

void Departures::Hold(const Rules& rules, Move move, bool slipped) {
  slipped &= !move.came;
  if (move.came && move.directory) {
    OnDirectoryArrived(move.name);
    AssumeWalk();
  }
  Departure& held = held_.emplace_back(Departure{std::move(move), slipped});
  unripe_bytes_ += held.bytes();
  if (!held.directory && !held.came) return;
  held.process = Opener::Of(held.mover, rules.features);
  held.process.ReadOrigin();
  held.written =
      !exemptions_.Covers(rules, ExemptAt(rules, {held.name}, held.directory), held.process);
}

void Departures::OnDirectoryMovedTo(const HandleEvent& event, const Filesystem& filesystem) {
  const auto is_this = [&](const Departure& each) {
    return each.Is(filesystem.device, event.file);
  };
  if (!event.file || held_.empty() || std::any_of(held_.rbegin(), held_.rend(), is_this)) return;
  // It comes from outside the watches, so no walk was to find what had left it before.
  for (const std::string& top : NamesNow(filesystem, event.file)) {
    const std::string prefix = top + "/";
    for (Departure& each : held_) {
      if (each.name.starts_with(prefix)) each.slipped = false;
    }
  }
}

void Departures::OnDirectoryArrived(const std::string& name) {
  named_since_arrival_.Clear();
  // It may be the one that any of these had left before.
  strays_.Doubt();
  orphans_.Doubt();
  const std::string prefix = name + "/";
  for (Departure& each : held_) each.presumed |= each.name.starts_with(prefix);
}

void Departures::OnQueued(const HandleEvent& event, uint64_t device) {
  if (event.mask & FAN_ONDIR) return AssumeWalk();
  // The two events of a rename come close together, and one that is overlooked only costs a look.
  const auto latest = held_.end() - std::min<ptrdiff_t>(std::ssize(held_), 64);
  const auto found = std::find_if(
      latest, held_.end(), [&](const Departure& each) { return each.Is(device, event.file); });
  if (found == held_.end()) return;
  if (!found->ripe) unripe_bytes_ -= found->bytes();
  held_.erase(found);
}

void Departures::SendRipe(Outbox& outbox) {
  strays_.Age();
  unripe_bytes_ = 0;
  for (Departure& each : std::exchange(held_, {})) {
    if (!std::exchange(each.ripe, true)) {
      held_.push_back(std::move(each));
      continue;
    }
    const auto send = [&](Extent extent, const Opener& mover) {
      outbox.SendWanted({.cause = Cause::kWritten,
                         .extent = extent,
                         .device = each.device,
                         .handle = each.handle.bytes(),
                         .path = each.name,
                         .opener = mover,
                         .presumed = each.presumed});
    };
    const Extent whole = each.directory ? Extent::kTree : Extent::kFile;
    if (each.written) send(each.came ? whole : Extent::kDeparted, each.process);
    if (each.slipped) send(each.directory ? Extent::kSlippedTree : Extent::kSlippedFile, {});
  }
}

}  // namespace fangate
