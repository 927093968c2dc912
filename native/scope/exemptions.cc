#include "scope/exemptions.h"

#include <unistd.h>

#include <algorithm>

#include "scope/locate.h"

namespace fangate {
namespace {

using namespace std::chrono_literals;

template <class List, class Value>
bool Contains(const List& list, const Value& value) {
  return std::find(list.begin(), list.end(), value) != list.end();
}

// For a program that an upgrade has replaced. It must have lain in the very directory that we know.
bool RunsFormer(const std::string& executable, const Opener& opener) {
  const std::string directory = DirectoryOf(executable);
  const Fd root = OpenRootOf(opener.pid);
  const Fd theirs = root ? OpenWithoutWaiting(directory, O_PATH, root.get()) : Fd();
  const Fd ours = OpenWithoutWaiting(directory, O_PATH);
  if (!theirs || !ours) return false;
  const FileState parent = CachedStateOf(theirs.get());
  const FileState running = opener.ProgramState();
  return parent.known && parent.id == CachedStateOf(ours.get()).id && running.known &&
         running.mount_id == parent.mount_id &&
         (running.only_root_can_write || !parent.only_root_can_write);
}

// The name alone proves nothing, since another mount namespace can give it to any file.
bool RunsOneOf(const std::vector<std::string>& executables, const Opener& opener) {
  if (!Contains(executables, opener.exe)) {
    if (!opener.exe.ends_with(kDeletedSuffix)) return false;
    const std::string former = opener.exe.substr(0, opener.exe.size() - kDeletedSuffix.size());
    return Contains(executables, former) && RunsFormer(former, opener);
  }
  const Fd ours = OpenWithoutWaiting(opener.exe, O_PATH);
  return ours && CachedStateOf(ours.get()).id == opener.Program();
}

// Since version 255, systemd starts each service through a program that lies beside its own.
bool IsServiceManager(std::string_view exe) {
  const std::string first = ReadLink("/proc/1/exe");
  if (exe.empty() || first.empty()) return false;
  if (exe == first) return true;
  if (exe.ends_with(kDeletedSuffix)) exe.remove_suffix(kDeletedSuffix.size());  // By an upgrade.
  return exe == first.substr(0, first.rfind('/')) + "/systemd-executor";
}

}  // namespace

bool IsNeededForRecovery(const Rules& rules, Opener& opener) {
  if (opener.pid == 1) return true;
  if (opener.uid != 0) return false;
  // The service manager's child, on its way to becoming a service.
  if (opener.parent == 1 && IsServiceManager(opener.exe)) return true;
  opener.ReadOrigin();
  return std::any_of(
      rules.recovery_cgroups.begin(), rules.recovery_cgroups.end(), [&](const std::string& cgroup) {
        return cgroup.ends_with('/') ? opener.cgroup.starts_with(cgroup) : opener.cgroup == cgroup;
      });
}

bool IsAmong(const Exempt* exempt, const Opener& opener) {
  return exempt && (Contains(exempt->uids, opener.uid) || RunsOneOf(exempt->executables, opener));
}

bool Exemptions::Covers(const Rules& rules, const Exempt* here, const Opener& opener) {
  return IsAmong(&rules.exempt, opener) || IsAmong(here, opener) ||
         DescendsFromUsOrScanner(rules, opener) ||
         (opener.uid == 0 && RunsOneOf(rules.scanner_executables, opener));
}

bool Exemptions::DescendsFromUsOrScanner(const Rules& rules, const Opener& opener) {
  constexpr int kMaxGenerations = 16;
  static const pid_t self = getpid();
  if (opener.pid == self || Contains(rules.scanner_pids, opener.pid)) return true;

  // Process ids are reused, so what we know of one does not last.
  if (const auto now = Clock::now();
      now > strangers_expire_ || strangers_to_ != rules.scanner_pids) {
    strangers_.clear();
    strangers_to_ = rules.scanner_pids;
    strangers_expire_ = now + 1s;
  }
  pid_t ancestor = opener.parent;
  for (int generation = 0; generation < kMaxGenerations && ancestor > 0; generation++) {
    if (ancestor == self) return true;
    if (ancestor == 1 || strangers_.contains(ancestor)) break;
    const Ancestor found = Ancestor::Of(ancestor);
    // What replies on the socket may be a forwarder, such as sshd, whose children are anyone's.
    if (Contains(rules.scanner_pids, ancestor) && found.name.starts_with(rules.scanner_name)) {
      return true;
    }
    ancestor = found.parent;
  }
  strangers_.insert(opener.parent);
  return false;
}

}  // namespace fangate
