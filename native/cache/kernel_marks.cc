#include "cache/kernel_marks.h"

#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <mutex>

#include "cache/directory_marks.h"
#include "sys/leases.h"
#include "sys/process.h"

namespace fangate {
namespace {

constexpr size_t kMaxFiles = 32768;
constexpr int kMaxPostedOffers = 1024;

// No file is marked in its verdict's last period.
Clock::duration SweepPeriod(const Rules& rules) {
  return std::max<Clock::duration>(rules.cache_max_age / 8, std::chrono::milliseconds(10));
}

Clock::duration BareMarkLife(const Rules& rules) {
  return std::max<Clock::duration>(SweepPeriod(rules), std::chrono::minutes(1));
}

}  // namespace

struct KernelMarks::State {
  State(uint32_t lane, LaneRole role, MarkGroups given, Counters& counters)
      : groups(std::move(given)),
        files(groups, changes, counters),
        directories(lane, role, groups, changes, counters) {}

  const MarkGroups groups;
  const Fd removed{Check(syscall(SYS_eventfd2, 0, EFD_NONBLOCK | EFD_CLOEXEC), "eventfd")};
  std::atomic<int> offers_posted = 0;
  std::mutex lock;  // For what follows. The lane only ever tries it.
  ChangeFeed changes;
  FileMarks files;
  DirectoryMarks directories;
};

class KernelMarks::Keeper : public Task {
 public:
  Keeper(std::shared_ptr<State> state, SharedRules rules, Outbox& outbox)
      : state_(std::move(state)), rules_(std::move(rules)), outbox_(outbox) {}

  // The lane places no mark meanwhile, and so cannot be held up by a listing of them.
  void Call(const std::function<void(Outbox&)>& then) {
    OnReadable(-1);
    const std::lock_guard lock(state_->lock);
    then(outbox_);
  }

  void OnReadable(int) override {
    const std::lock_guard lock(state_->lock);
    bool withdrawn = true;
    std::unordered_set<uint64_t> directories;
    state_->changes.Read([&](const HandleEvent& change) {
      if (change.file && change.mask & FAN_DELETE_SELF) {
        state_->directories.OnDeleted(*rules_, change);
      } else if (change.file && change.mask & FAN_ONDIR) {
        directories.insert(change.file.Key());
      } else {
        withdrawn = withdrawn && change.file && state_->files.Withdraw(*rules_, change);
      }
    });
    if (!directories.empty())
      withdrawn = state_->directories.OnChanged(*rules_, directories) && withdrawn;
    if (!withdrawn) Flush(true);
  }

  Rest OnIdle() override {
    Rest rest{.sources = {state_->changes.fd()}};
    if (!state_->directories.has_unmarked()) return rest;
    const std::lock_guard lock(state_->lock);
    state_->directories.LookAgain(*rules_, outbox_);
    rest.until = Clock::now();
    return rest;
  }

  void Configure(SharedRules rules) {
    const SharedRules old = std::exchange(rules_, std::move(rules));
    const std::lock_guard lock(state_->lock);
    const bool withdrawn = state_->directories.Configure(*old, *rules_, outbox_);
    const bool fewer = (old->marks_files && !rules_->marks_files) ||
                       (old->marks_directories && !rules_->marks_directories) ||
                       (!old->tracing && rules_->tracing) || (!old->leaving && rules_->leaving) ||
                       rules_->size_for_all < old->size_for_all;
    if (!withdrawn || fewer) Flush(true);
  }

  void Offer(uint64_t generation, const Handle& handle, const std::string& path) {
    state_->offers_posted--;
    const std::lock_guard lock(state_->lock);
    DirectoryMarks& directories = state_->directories;
    const Filesystem* filesystem = directories.FilesystemOf(*rules_, generation);
    if (filesystem && !directories.full()) directories.Offer(*rules_, *filesystem, handle, path);
  }

  // A flush is quickest and keeps no mount busy, but takes the marks of directories too. Until they
  // are back, the kernel would deny a leased file there.
  void Sweep(const MarkedFiles& guarded, const std::unordered_set<uint64_t>& awaited) {
    constexpr size_t kAtOnce = 64;
    std::unique_lock lock(state_->lock);
    const DirectoryMarks& directories = state_->directories;
    // Directories that fill the table make way for those that are in use now.
    if (directories.full() || directories.has_orphans()) return Flush(!directories.full());
    const std::vector<uint64_t> keys = state_->files.ListWith(guarded);
    if (keys.empty()) return;
    if (!state_->groups.express || directories.empty() || !HasLeases()) return Flush(true);
    for (size_t done = 0; done < keys.size();) {
      if (!state_->files.Remove(*rules_, keys[done], awaited.contains(keys[done])))
        return Flush(true);
      if (++done % kAtOnce != 0 && done != keys.size()) continue;
      AnnounceRemoval();
      lock.unlock();
      OnReadable(-1);
      lock.lock();
    }
  }

 private:
  bool HasLeases() const {
    const std::unordered_set<uint64_t> leased = LeasedDevices();
    return std::any_of(rules_->filesystems.begin(), rules_->filesystems.end(),
                       [&](const Filesystem& each) { return leased.contains(each.device); });
  }

  void Flush(bool restore) {
    state_->groups.Flush();
    AnnounceRemoval();
    state_->changes.Flush();
    state_->files.Clear();
    state_->directories.OnFlushed(restore);
  }

  void AnnounceRemoval() const {
    const uint64_t one = 1;
    Write(state_->removed.get(), &one, sizeof one);
  }

  std::shared_ptr<State> state_;
  SharedRules rules_;
  Outbox& outbox_;
};

KernelMarks::KernelMarks(uint32_t lane, LaneRole role, MarkGroups groups, SharedRules rules,
                         int channel, Counters& counters)
    : state_(std::make_shared<State>(lane, role, std::move(groups), counters)),
      rules_(std::move(rules)),
      keeper_("fangate-marks", Worker::Table::kCallers, {.reports = channel},
              [this](Outbox& outbox) { return std::make_unique<Keeper>(state_, rules_, outbox); }) {
}

void KernelMarks::Configure(const SharedRules& rules) {
  rules_ = rules;
  offered_.clear();
  keeper_.Post<Keeper>([rules](Keeper& keeper) { keeper.Configure(rules); });
}

bool KernelMarks::LeaveToKernel(const FileProbe& file, Clock::time_point scanned) {
  const Features& features = rules_->features;
  if (!features.leases || !features.evictable_marks) return false;
  if (!rules_->marks_files || !file.state.only_root_can_write) return false;
  if (file.state.stamp.size > rules_->size_for_all) return false;
  if (Clock::now() - scanned > rules_->cache_max_age - SweepPeriod(*rules_)) return false;
  const std::unique_lock lock(state_->lock, std::try_to_lock);
  if (lock && HasRoomFor(file.key)) state_->files.LeaveToKernel(*rules_, file);
  return true;
}

void KernelMarks::SendExpress(const FileProbe& file, uint64_t events) {
  if (!rules_->marks_files) return;
  const std::unique_lock lock(state_->lock, std::try_to_lock);
  if (lock && HasRoomFor(file.key)) state_->files.SendExpress(file, events);
}

bool KernelMarks::LeaveExpress(const FileProbe& file) {
  Guard(file.key, file.fd);
  // In this order, or an open could miss both.
  if (!StopIgnoring(state_->groups, file.fd)) return false;
  state_->groups.express->Mark(FAN_MARK_REMOVE, kPermissionEvents, file.fd);
  return true;
}

void KernelMarks::IgnoreReadCloses(const FileProbe& file) {
  if (!rules_->marks_files) return;
  const std::unique_lock lock(state_->lock, std::try_to_lock);
  if (lock && HasRoomFor(file.key)) state_->files.IgnoreReadCloses(file);
}

void KernelMarks::Guard(uint64_t key, int file) {
  if (rules_->leaving || !lately_marked_.Find(key)) return;
  lately_marked_.Set(key, true);
  KeepBareMark(state_->groups, file);
  guarded_.Note(key, Handle::Of(file), CachedStateOf(file).id.device);
  next_sweep_ = std::min(next_sweep_, Clock::now() + BareMarkLife(*rules_));
}

int KernelMarks::removed() const { return state_->removed.get(); }

void KernelMarks::NoteRemoval() const {
  uint64_t count = 0;
  Read(removed(), &count, sizeof count);
}

bool KernelMarks::HasRoomFor(uint64_t key) {
  next_sweep_ = std::min(next_sweep_, Clock::now() + SweepPeriod(*rules_));
  const FileMarks& files = state_->files;
  if (files.size() >= std::min(kMaxFiles, rules_->cache_entries) && !files.Has(key)) {
    SweepSoon();
    return false;
  }
  if (state_->groups.express) lately_marked_.Set(key, true);
  return true;
}

// `name` stands for the directory. One that is refused is not looked at again for a second.
bool KernelMarks::WantsDirectory(uint64_t name) {
  if (!rules_->marks_directories || !rules_->features.directory_marks) return false;
  if (const Clock::time_point now = Clock::now(); now > offers_expire_) {
    offered_.clear();
    offers_expire_ = now + std::chrono::seconds(1);
  }
  return offered_.insert(name).second;
}

// The path may lead elsewhere by now. Whatever directory it leads to is judged on its own merits.
void KernelMarks::OfferDirectoryOf(const Scope& scope) {
  if (!scope.filesystem || !scope.path.starts_with('/')) return;
  const std::string path = DirectoryOf(scope.path);
  if (!WantsDirectory(std::hash<std::string>()(path))) return;
  const Fd root = scope.placed ? Fd() : OpenRootOf(1);
  const Fd directory = OpenWithoutWaiting(path, O_PATH, root ? root.get() : AT_FDCWD);
  // Only then is it known to be local, so that asking for its handle cannot wait.
  const uint64_t mount_id = directory ? CachedStateOf(directory.get()).mount_id : 0;
  const std::vector<Mount>& mounts =
      root ? scope.filesystem->outer_mounts : scope.filesystem->mounts;
  if (std::none_of(mounts.begin(), mounts.end(),
                   [=](const Mount& each) { return each.id == mount_id; }))
    return;
  Offer(*scope.filesystem, Handle::Of(directory.get()), path);
}

void KernelMarks::OfferDirectory(const Filesystem& filesystem, const Handle& handle) {
  if (WantsDirectory(handle.Key())) Offer(filesystem, handle, "");
}

void KernelMarks::Offer(const Filesystem& filesystem, const Handle& handle,
                        const std::string& path) {
  const std::unique_lock lock(state_->lock, std::try_to_lock);
  if (!lock) {
    // Its next event might be a denial, if this opener takes a lease.
    if (state_->offers_posted >= kMaxPostedOffers) return;
    state_->offers_posted++;
    keeper_.Post<Keeper>([generation = filesystem.generation, handle, path](Keeper& keeper) {
      keeper.Offer(generation, handle, path);
    });
  } else if (state_->directories.full()) {
    SweepSoon();
  } else if (state_->directories.Offer(*rules_, filesystem, handle, path)) {
    // Only a refusal is remembered: another directory may soon have this one's name.
    offers_expire_ = {};
  }
}

void KernelMarks::SweepSoon() {
  const Clock::time_point now = Clock::now();
  if (now - swept_when_full_ > std::chrono::minutes(1)) next_sweep_ = swept_when_full_ = now;
}

void KernelMarks::Sweep(std::unordered_set<uint64_t> awaited) {
  next_sweep_ = awaited.empty() ? kNever : Clock::now() + BareMarkLife(*rules_);
  keeper_.Post<Keeper>([guarded = std::exchange(guarded_, {}), awaited = std::move(awaited)](
                           Keeper& keeper) { keeper.Sweep(guarded, awaited); });
}

void KernelMarks::Afterwards(std::function<void(Outbox&)> then) {
  keeper_.Post<Keeper>([then = std::move(then)](Keeper& keeper) { keeper.Call(then); });
}

}  // namespace fangate
