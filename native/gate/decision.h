// What an open gets, from the rules and from facts about the open. It changes nothing and answers
// nobody, so the lanes and `fangate explain` share it.
#pragma once

#include <optional>

#include "cache/verdict_table.h"
#include "protocol/messages.h"
#include "scope/scope.h"

namespace fangate {

// An open, real or supposed. The methods cost more, and are called only if the answer matters.
class OpenFacts {
 public:
  OpenFacts(const FileState& file, LaneKind lane, const VerdictTable::Entry* cached)
      : file(file), lane(lane), cached(cached) {}
  virtual ~OpenFacts() = default;

  virtual const Scope& Place() = 0;
  virtual bool IsWriteOnly() = 0;
  virtual bool IsExempt() = 0;

  const FileState& file;
  const LaneKind lane;
  const VerdictTable::Entry* const cached;  // The verdict that still holds, if any.
};

// Both give the same answer. A harmless file outside the watches differs in its reason alone.
enum class Depth {
  kQuickest,  // The first reason found.
  kPlaced,    // Where the file lies comes first, as a reader would expect.
};

// The outcome that an open has at once, or nothing if it needs a scan.
std::optional<Outcome> Decide(const Rules& rules, OpenFacts& open, Depth depth);

// The last steps of that, for a file in scope. They leave out whether a scanner is up: a file that
// nobody waits for can wait for one.
std::optional<Outcome> OutcomeWithoutScan(const Rules& rules, const FileState& file,
                                          const VerdictTable::Entry* cached,
                                          const Treatment& treatment);

// Whether the verdict lets the file pass in whichever watch it lies.
bool IsCleanEverywhere(const Rules& rules, const VerdictTable::Entry* cached);

// Whether it makes any difference that an oversize file is allowed by its hash.
bool MayBeReleased(const Rules& rules, const Treatment& treatment);
Outcome Oversize();

// What an outcome comes to for this file in this watch.
Outcome Judge(const Rules& rules, const Treatment& treatment, const FileState& file,
              Outcome outcome);

// For any opener but one that the scanner's recovery needs, which no fallback denies.
bool Denies(const Treatment& treatment, Reason reason, const FileState& file);

// Node is larger than most size limits, and without it nobody could run `fangate reload`.
bool IsOurProgram(const FileState& file);

struct SupposedOpen {
  std::string path;
  FileState file;
  LaneKind lane{};
  bool monitored = false;  // Whatever its watch says.
  bool marked = false;     // If its filesystem is not, the gate never hears of it.
  std::optional<Reason> cached;
  std::string signature{};
};

// What an ordinary process would get if it opened the file for reading.
Prediction Predict(const Rules& rules, const SupposedOpen& open);

}  // namespace fangate
