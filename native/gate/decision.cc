#include "gate/decision.h"

namespace fangate {
namespace {

// Why the file may be opened wherever it lies and by anyone, if so.
std::optional<Reason> WhyHarmless(const Rules& rules, const OpenFacts& open) {
  if (!open.file.regular) return Reason::kNotRegular;
  if (IsCleanEverywhere(rules, open.cached)) return Reason::kCachedClean;
  if (open.file.stamp.size == 0 && open.file.known && open.lane != LaneKind::kRemote) {
    return Reason::kEmpty;
  }
  return std::nullopt;
}

// Why the open needs no verdict, if so. The checks go from cheapest to dearest.
std::optional<Reason> WhyLetThrough(const Rules& rules, OpenFacts& open, Depth depth) {
  const std::optional<Reason> harmless = WhyHarmless(rules, open);
  if (harmless && depth == Depth::kQuickest) return harmless;
  const Scope& scope = open.Place();
  if (!scope.treatment) return scope.excluded_by ? Reason::kExcluded : Reason::kOutOfScope;
  if (harmless) return harmless;
  if (open.cached && open.cached->verdict == Reason::kClean &&
      !scope.treatment->IsOversize(open.file))
    return Reason::kCachedClean;
  if (open.IsWriteOnly()) return Reason::kWriteOnly;
  if (open.IsExempt()) return Reason::kExempt;
  return std::nullopt;
}

// A verdict may have been given through another link, in a watch with another size limit.
bool HoldsUnder(const Treatment& treatment, const FileState& file, Reason verdict) {
  if (verdict == Reason::kOversize) return treatment.IsOversize(file);
  return verdict != Reason::kClean || !treatment.IsOversize(file);
}

class OrdinaryRead : public OpenFacts {
 public:
  OrdinaryRead(const SupposedOpen& open, const VerdictTable::Entry* cached, const Scope& scope)
      : OpenFacts(open.file, open.lane, cached), scope_(scope) {}

  const Scope& Place() override { return scope_; }
  bool IsWriteOnly() override { return false; }
  bool IsExempt() override { return false; }

 private:
  const Scope& scope_;
};

}  // namespace

Outcome Oversize() { return {Reason::kOversize, "larger than scanner.max_file_size"}; }

bool IsCleanEverywhere(const Rules& rules, const VerdictTable::Entry* cached) {
  return cached && cached->verdict == Reason::kClean && cached->stamp.size <= rules.size_for_all;
}

bool MayBeReleased(const Rules& rules, const Treatment& treatment) {
  return rules.allows_hashes &&
         (treatment.DeniesOversize() || treatment.on_unscannable != OnUnscannable::kLog);
}

std::optional<Outcome> Decide(const Rules& rules, OpenFacts& open, Depth depth) {
  if (const std::optional<Reason> reason = WhyLetThrough(rules, open, depth))
    return Outcome{*reason, {}};
  const Treatment treatment = open.Place().treatment.value_or(Treatment());
  std::optional<Outcome> outcome = OutcomeWithoutScan(rules, open.file, open.cached, treatment);
  if (outcome || !treatment.enforce || !rules.no_scanner) return outcome;
  // A hash needs no scanner.
  const bool hashed = rules.knows_content || treatment.IsOversize(open.file);
  return hashed && rules.no_scanner->reason != Reason::kStopped ? std::nullopt : rules.no_scanner;
}

std::optional<Outcome> OutcomeWithoutScan(const Rules& rules, const FileState& file,
                                          const VerdictTable::Entry* cached,
                                          const Treatment& treatment) {
  if (cached && HoldsUnder(treatment, file, cached->verdict)) {
    Outcome outcome = cached->found ? *cached->found : Outcome();
    outcome.reason =
        cached->verdict == Reason::kInfected ? Reason::kCachedInfected : cached->verdict;
    return outcome;
  }
  const bool worth_hashing = rules.blocks_hashes || MayBeReleased(rules, treatment);
  if (treatment.IsOversize(file) && !worth_hashing) return Oversize();
  return std::nullopt;
}

Outcome Judge(const Rules& rules, const Treatment& treatment, const FileState& file,
              Outcome outcome) {
  if (rules.stands_in && IsFallback(outcome.reason)) {
    outcome.reason = Reason::kStopped;
  } else if (IsThreat(outcome.reason) && treatment.encrypted_falls_back &&
             outcome.text.starts_with(rules.encrypted_prefix)) {
    outcome.reason = Reason::kEncrypted;
  } else if (outcome.reason == Reason::kStopped && !treatment.IsGuarded()) {
    outcome.reason = Reason::kError;
  }
  // Whatever kept its hash from being known must not give it another fallback's answer.
  // Nor must a scan that another watch has asked for.
  const bool other = outcome.reason < Reason::kOversize || outcome.reason == Reason::kEncrypted ||
                     outcome.reason == Reason::kClean;
  return other && treatment.IsOversize(file) ? Oversize() : outcome;
}

bool Denies(const Treatment& treatment, Reason reason, const FileState& file) {
  if (!treatment.enforce) return false;
  if (IsThreat(reason)) return true;
  return treatment.denying_fallbacks.Has(reason) && !IsOurProgram(file);
}

bool IsOurProgram(const FileState& file) {
  static const FileId our_program = CachedStateOf(AT_FDCWD, "/proc/self/exe").id;
  return file.known && file.id == our_program;
}

Prediction Predict(const Rules& rules, const SupposedOpen& open) {
  Scope scope = ScopeOfPath(rules, open.path, open.file.mount_id, Access::kOpen);
  if (open.monitored && scope.treatment) scope.treatment->enforce = false;
  Prediction prediction;
  if (scope.watch) prediction.watch = scope.watch - rules.watches.data();
  if (scope.excluded_by) prediction.excluded_by = static_cast<ptrdiff_t>(*scope.excluded_by);
  if (!open.marked) {
    prediction.reason = Reason::kOutOfScope;
    return prediction;
  }

  VerdictTable::Entry entry;
  if (open.cached) entry.verdict = *open.cached;
  entry.stamp = open.file.stamp;
  entry.found = std::make_unique<const Outcome>(Outcome{entry.verdict, open.signature});
  OrdinaryRead read(open, open.cached ? &entry : nullptr, scope);
  const Treatment treatment = scope.treatment.value_or(Treatment());
  if (const std::optional<Outcome> outcome = Decide(rules, read, Depth::kPlaced)) {
    const Reason reason = Judge(rules, treatment, open.file, *outcome).reason;
    prediction.reason = reason;
    prediction.denied = Denies(treatment, reason, open.file);
  } else if (treatment.IsOversize(open.file)) {
    prediction.reason = Reason::kOversize;  // Unless its hash turns out to be listed.
    prediction.denied = Denies(treatment, Reason::kOversize, open.file);
  } else if (!treatment.enforce) {
    prediction.reason = Reason::kMonitor;
  }
  return prediction;
}

}  // namespace fangate
