#include "gate/departures.h"

#include <unistd.h>

#include <algorithm>

#include "scope/locate.h"
#include "scope/scope.h"

namespace fangate {
namespace {

// Stands in for the path of a directory that has been removed.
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
  named_.clear();
}

bool Departures::Notice(const Rules& rules, const HandleEvent& event,
                        const Filesystem& filesystem) {
  ForgetPastWalks();
  if (!(event.mask & FAN_ONDIR)) {
    if (!event.file || !WantsFiles() || IsOurs(event)) return false;
    return NoticeLinks(event, filesystem) || event.mask & FAN_MOVED_FROM;
  }
  if (event.mask & FAN_MOVED_TO) OnDirectoryMovedTo(event, filesystem);
  // It has the handle that FAN_MOVED_FROM lacks before Linux 5.17. The kernel merges events, so the
  // name may be another directory's, and may have been that of several.
  const std::string* name = event.mask & FAN_MOVE_SELF ? vacated_.Find(event.pid) : nullptr;
  if (name && !name->empty())
    Hold(rules, {filesystem.device, event.directory, true, event.pid, *name, true}, false);
  return event.mask & FAN_MOVED_FROM ||
         (event.mask & FAN_DELETE && (event.mask & FAN_MOVED_TO || !strays_.empty()));
}

// Returns whether a file has lost its name to a new link, which is how some programs move one.
bool Departures::NoticeLinks(const HandleEvent& event, const Filesystem& filesystem) {
  constexpr size_t kBits = 1 << 20U;
  const size_t bit = std::hash<std::string>()(event.file.bytes()) % kBits;
  if (event.mask & FAN_CREATE) {
    named_.resize(kBits);
    named_[bit] = true;
  }
  if (!(event.mask & FAN_DELETE) || named_.empty() || !named_[bit]) return false;
  const Fd file = OpenByHandle(filesystem, event.file);
  return file && CachedStateOf(file.get()).links > 0;
}

void Departures::OnNameLost(const Rules& rules, const HandleEvent& event,
                            const Filesystem& filesystem, const std::vector<std::string>& names) {
  const bool directory = event.mask & FAN_ONDIR;
  const bool moved = event.mask & FAN_MOVED_FROM;
  const std::string name = names.empty()
                               ? NameOfGone(filesystem.device, event.directory) + "/" + event.name
                               : BestOf(rules, names, directory);
  const bool watched = IsWatched(rules, name, directory);
  if (!event.file) {
    if (moved) vacated_.Set(event.pid, watched ? name : "");
    return;
  }
  // Of a file's other links, the one that is found may be an old one.
  if (moved || !directory)
    Place(rules, {filesystem.device, event.file, directory, event.pid, name, !moved});
  if (!directory) return;

  if (!moved) {
    const std::string gone = NameOfGone(filesystem.device, event.file);
    // If the kernel has merged its removal into its arrival, what was taken from it is yet to come.
    if (watched && event.mask & FAN_MOVED_TO) former_names_.Set(gone, {name, false});
    for (Move& move : strays_.TakeBelow(gone, name)) Place(rules, std::move(move));
  } else if (watched) {
    Follow(rules, event.file, filesystem, name);
  } else if (const FormerName* former = former_names_.Find(name)) {
    Follow(rules, event.file, filesystem, std::string(former->name));
  }
}

// What is taken from a directory that has left, or was taken just before, may have been in it then.
void Departures::Follow(const Rules& rules, const Handle& directory, const Filesystem& filesystem,
                        const std::string& former) {
  std::vector<std::string> names = NamesNow(filesystem, directory);
  if (names.empty()) names.push_back(NameOfGone(filesystem.device, directory));
  if (IsWatched(rules, BestOf(rules, names, true), true)) return;
  for (const std::string& name : names) {
    former_names_.Set(name, {former, true});
    for (Move& move : strays_.TakeBelow(name, former)) {
      move.presumed = true;
      Place(rules, std::move(move));
    }
  }
}

void Departures::Place(const Rules& rules, Move move) {
  if (IsWatched(rules, move.name, move.directory)) return Hold(rules, std::move(move), true);
  for (size_t end = move.name.rfind('/'); end != 0 && end != std::string::npos;
       end = move.name.rfind('/', end - 1)) {
    const FormerName* former = former_names_.Find(move.name.substr(0, end));
    if (!former) continue;
    move.name.replace(0, end, former->name);
    move.presumed |= former->presumed;
    if (IsWatched(rules, move.name, move.directory)) Hold(rules, std::move(move), true);
    return;
  }
  strays_.Add(std::move(move));
}

void Departures::Hold(const Rules& rules, Move move, bool slipped) {
  Departure& held = held_.emplace_back(Departure{std::move(move), slipped});
  unripe_bytes_ += held.bytes();
  if (!held.directory) return;
  held.process = Opener::Of(held.mover, rules.features);
  held.process.ReadOrigin();
  held.new_files = !exemptions_.Covers(rules, held.process);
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
  strays_.NoteArrival();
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

void Departures::SendRipe(const Rules& rules, Outbox& outbox) {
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
    if (each.new_files) send(Extent::kDeparted, each.process);
    if (each.slipped) send(each.directory ? Extent::kSlippedTree : Extent::kSlippedFile, {});
  }
}

}  // namespace fangate
