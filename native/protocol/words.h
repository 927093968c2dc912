// The words that cross to and from TypeScript: an enum for each kind, with its names in the same
// order. The contract test holds them to TypeScript's.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

namespace fangate {

template <class... Text>
constexpr std::array<std::string_view, sizeof...(Text)> Names(Text... names) {
  return {names...};
}

enum class Access : uint8_t { kOpen, kExec, kRead, kWrite };
constexpr auto NamesOf(Access) { return Names("open", "exec", "read", "write"); }

// The fallbacks come first, then the four verdicts that the cache keeps.
enum class Reason : uint8_t {
  kTimeout,
  kError,
  kOverload,
  kOversize,
  kEncrypted,
  kStopped,
  kClean,
  kInfected,
  kBlocklisted,
  kAllowlisted,
  kRechecking,  // It was clean before, and is scanned again while its opener goes ahead.
  kCachedClean,
  kCachedInfected,
  kMonitor,
  kOutOfScope,
  kExcluded,
  kExempt,
  kWriteOnly,
  kEmpty,
  kNotRegular,
};
constexpr auto NamesOf(Reason) {
  return Names("timeout", "error", "overload", "oversize", "encrypted", "stopped", "clean",
               "infected", "blocklisted", "allowlisted", "rechecking", "cached_clean",
               "cached_infected", "monitor", "out_of_scope", "excluded", "exempt", "write_only",
               "empty", "not_regular");
}

enum class LaneKind : uint8_t {
  kLocal,    // Every write passes through this kernel, on this filesystem.
  kOverlay,  // A layer can change underneath.
  kRemote,   // FUSE or a network filesystem: a server can change or misreport anything.
};
constexpr auto NamesOf(LaneKind) { return Names("local", "overlay", "remote"); }

enum class LaneRole : uint8_t {
  kGate,      // Holds each open until it has answered.
  kListener,  // Only hears of opens and writes.
};
constexpr auto NamesOf(LaneRole) { return Names("gate", "listener"); }

// Why a scan is wanted that nobody waits for.
enum class Cause : uint8_t {
  kOpened,
  kOpenedToWrite,  // Its opener may have read it too.
  kWritten,        // Or moved in.
  kUnheard,        // It may have been opened with no event.
  kRechecked,      // It was opened on an earlier clean verdict.
  kSwept,
};
constexpr auto NamesOf(Cause) {
  return Names("opened", "opened_to_write", "written", "unheard", "rechecked", "swept");
}

// How much is wanted: a file, the files in a directory, or all below one.
// Of a directory that has left its place, only the files that were written just before.
enum class Extent : uint8_t { kFile, kDirectory, kTree, kDeparted, kSlippedFile, kSlippedTree };
constexpr auto NamesOf(Extent) {
  return Names("file", "directory", "tree", "departed", "slipped_file", "slipped_tree");
}

// What follows a file that cannot be scanned. Each includes the one before.
enum class OnUnscannable : uint8_t { kLog, kNotify, kQuarantine };
constexpr auto NamesOf(OnUnscannable) { return Names("log", "notify", "quarantine"); }

enum class Priority : uint8_t { kExec, kOpen, kBackground };
constexpr auto NamesOf(Priority) { return Names("exec", "open", "background"); }

enum class ReportKind : uint8_t { kDetection, kFallback, kDecision };
constexpr auto NamesOf(ReportKind) { return Names("detection", "fallback", "decision"); }

enum class ChangeKind : uint8_t { kWrite, kCreate, kMoveIn, kMoveOut, kDelete, kAttrib };
constexpr auto NamesOf(ChangeKind) {
  return Names("write", "create", "move_in", "move_out", "delete", "attrib");
}

// Which changes to a filesystem's tree are reported.
enum class TreeInterest : uint8_t { kNone, kArrivals, kEverything };
constexpr auto NamesOf(TreeInterest) { return Names("none", "arrivals", "everything"); }

// Why a lane dropped its verdicts.
enum class FlushCause : uint8_t { kPolicy, kSignatures, kScanner, kMounts, kLostEvents };
constexpr auto NamesOf(FlushCause) {
  return Names("policy", "signatures", "scanner", "mounts", "lost_events");
}

// What went wrong where there is no caller to tell.
enum class Failure : uint8_t {
  kAnswer,           // The kernel refused an answer for an opener that was still there.
  kBackgroundClose,  // The closer had no room, so a lane made a slow close itself.
  kIgnoreMark,       // A clean file or a directory could not be left to the kernel.
  kHandover,         // A lane could not take a file that TypeScript had opened for it.
};
constexpr auto NamesOf(Failure) {
  return Names("answer", "background_close", "ignore_mark", "handover");
}

template <class Enum>
constexpr size_t kCountOf = NamesOf(Enum{}).size();

template <class Enum>
constexpr std::string_view NameOf(Enum value) {
  return NamesOf(value)[static_cast<size_t>(value)];
}

constexpr bool IsFallback(Reason reason) { return reason <= Reason::kStopped; }
constexpr bool IsUnscannable(Reason reason) {
  return reason == Reason::kOversize || reason == Reason::kEncrypted;
}
constexpr bool IsThreat(Reason reason) {
  return reason == Reason::kInfected || reason == Reason::kCachedInfected ||
         reason == Reason::kBlocklisted;
}
constexpr bool IsDetection(Reason reason) {
  return IsThreat(reason) || reason == Reason::kAllowlisted;
}

// Whether an open with this outcome is allowed under any policy, and worth a report only in a
// trace.
constexpr bool IsRoutine(Reason reason) { return !IsFallback(reason) && !IsDetection(reason); }

// A few values of one of the enums above.
template <class Enum>
struct Set {
  uint32_t bits = 0;

  void Add(Enum value) { bits |= 1U << static_cast<unsigned>(value); }
  bool operator==(const Set&) const = default;
  bool Has(Enum value) const { return (bits >> static_cast<unsigned>(value)) & 1U; }
};

// A verdict, or the reason that stands in for one.
struct Outcome {
  Reason reason = Reason::kError;
  std::string text;  // A detection's signature, or what went wrong.
  // These two are only passed on, with each report of it.
  std::string sha256{};
  std::string signatures{};
  bool selftest = false;  // It denies, but is neither kept nor counted, and nothing follows it.
};

}  // namespace fangate
