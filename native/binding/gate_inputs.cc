#include "binding/gate_inputs.h"

#include <sys/sysmacros.h>

#include <charconv>

namespace fangate {
namespace {

// Calls `read` with the object's fields, and makes sure that it leaves none out.
template <class Read>
auto FromFields(const Input& input, Read read) {
  Fields from(input);
  auto result = read(from);
  from.End();
  return result;
}

uint64_t Decimal(const Input& input, std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) input.Refuse("has no number where one must be");
  return number;
}

// For a number too large for JavaScript's.
uint64_t ToDecimal(const Input& input) { return Decimal(input, ToText(input)); }

Reason ToVerdict(const Input& input) {
  const auto reason = ToEnum<Reason>(input);
  if (IsFallback(reason) || reason > Reason::kAllowlisted) input.Refuse("must be a verdict");
  return reason;
}

Treatment ToTreatment(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Treatment{ToSet<Access>(from["events"]),
                     ToSet<Reason>(from["denyingFallbacks"]),
                     ToFlag(from["enforce"]),
                     ToFlag(from["quarantine"]),
                     ToFlag(from["encryptedFallsBack"]),
                     ToEnum<OnUnscannable>(from["onUnscannable"]),
                     ToFlag(from["rechecks"]),
                     std::chrono::milliseconds(ToCount(from["timeoutMs"])),
                     ToCount(from["maxFileSizeBytes"])};
  });
}

Exempt ToExempt(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Exempt{ToList<ToRaw>(from["executables"]), ToList<ToLong>(from["uids"])};
  });
}

Outcome ReadOutcome(Fields& from) {
  const Input name = from["reason"];
  const auto reason = ToEnum<Reason>(name);
  if (reason > Reason::kRechecking) name.Refuse("must be a verdict or a fallback");
  return {reason, ToText(from["text"])};
}

Outcome ToOutcome(const Input& input) { return FromFields(input, ReadOutcome); }

Watch ToWatch(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Watch{ToRaw(from["path"]), ToTreatment(from["treatment"]), ToFlag(from["isFile"]),
                 ToList<ToRaw>(from["excludedPaths"]), ToExempt(from["exempt"])};
  });
}

Filesystem ToFilesystem(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Filesystem{
        .device = ToDevice(from["device"]),
        .fsid = ToDecimal(from["fsid"]),
        .generation = ToCount(from["generation"]),
        .lanes = ToList<ToInt>(from["lanes"]),
        .has_subvolumes = ToFlag(from["hasSubvolumes"]),
        .gated = ToSet<Access>(from["gated"]),
        .heard = ToSet<Access>(from["heard"]),
        .strictest = ToTreatment(from["strictest"]),
        .exempt = ToExempt(from["exempt"]),
        .shared_write_size = ToCount(from["sharedWriteSize"]),
        .mounts = ToList<ToMount>(from["mounts"]),
        .outer_mounts = ToList<ToMount>(from["outerMounts"]),
    };
  });
}

Opener ToOpener(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Opener{
        .pid = ToInt(from["pid"]),
        .uid = ToLong(from["uid"]),
        .exe = ToRaw(from["exe"]),
        .login_uid = ToLong(from["login_uid"]),
        .cgroup = ToRaw(from["cgroup"]),
    };
  });
}

Features ToFeatures(const Input& input) {
  return FromFields(input, [](Fields& from) {
    Features features;
    for (const auto& [name, member] : kFeatures) features.*member = ToFlag(from[name]);
    return features;
  });
}

FileState ToFileState(const Input& input) {
  return FromFields(input, [](Fields& from) {
    FileState file;
    file.known = true;
    file.regular = ToFlag(from["regular"]);
    file.stamp.size = ToBig(from["size"]);
    file.id.device = ToBig(from["device"]);
    file.id.inode = ToBig(from["inode"]);
    return file;
  });
}

Rules ReadDecisionRules(Fields& from) {
  Rules rules;
  rules.watches = ToList<ToWatch>(from["watches"]);
  for (size_t at = 0; at < rules.watches.size(); at++)
    rules.watch_at.emplace(rules.watches[at].path, at);
  rules.filesystems = ToList<ToFilesystem>(from["filesystems"]);
  rules.excluded_paths = ToList<ToRaw>(from["excludedPaths"]);
  rules.size_for_all = ToCount(from["sizeForAll"]);
  rules.allows_hashes = ToFlag(from["allowsHashes"]);
  rules.encrypted_prefix = ToText(from["encryptedPrefix"]);
  rules.no_scanner = ToOptional<ToOutcome>(from["noScanner"]);
  return rules;
}

Rules ReadRules(Fields& from) {
  Rules rules = ReadDecisionRules(from);
  rules.mount_changes = ToCount(from["mountChanges"]);
  rules.exempt = ToExempt(from["exempt"]);
  rules.scanner_executables = ToList<ToRaw>(from["scannerExecutables"]);
  rules.scanner_pids = ToList<ToInt>(from["scannerPids"]);
  rules.scanner_name = ToText(from["scannerName"]);
  rules.recovery_cgroups = ToList<ToText>(from["recoveryCgroups"]);
  rules.blocks_hashes = ToFlag(from["blocksHashes"]);
  rules.knows_content = ToFlag(from["knowsContent"]);
  rules.descriptor_budget = ToCount(from["descriptorBudget"]);
  rules.cache_entries = ToCount(from["cacheEntries"]);
  rules.cache_max_age = std::chrono::milliseconds(ToCount(from["cacheMaxAgeMs"]));
  rules.marks_files = ToFlag(from["marksFiles"]);
  rules.marks_directories = ToFlag(from["marksDirectories"]);
  rules.stands_in = ToFlag(from["standsIn"]);
  rules.leaving = ToFlag(from["leaving"]);
  rules.tracing = ToFlag(from["tracing"]);
  rules.features = ToFeatures(from["features"]);
  return rules;
}

}  // namespace

uint64_t ToDevice(const Input& input) {
  const std::string text = ToText(input);
  const size_t colon = text.find(':');
  if (colon == std::string::npos) input.Refuse("must be MAJOR:MINOR");
  return makedev(Decimal(input, text.substr(0, colon)), Decimal(input, text.substr(colon + 1)));
}

Outcome ToResolution(const Input& input) {
  return FromFields(input, [](Fields& from) {
    Outcome outcome = ReadOutcome(from);
    outcome.sha256 = ToText(from["sha256"]);
    outcome.signatures = ToText(from["signatures"]);
    outcome.selftest = ToFlag(from["selftest"]);
    return outcome;
  });
}

Mount ToMount(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Mount{ToCount(from["id"]), ToRaw(from["root"]), ToRaw(from["point"]),
                 ToFlag(from["watched"])};
  });
}

Use ToUse(const Input& input) {
  return FromFields(input, [](Fields& from) {
    return Use{ToEnum<Cause>(from["cause"]), ToEnum<Access>(from["access"]), ToRaw(from["path"]),
               ToOpener(from["opener"]), ToFlag(from["presumed"])};
  });
}

ListedFile ToListedFile(const Input& input) {
  return FromFields(input, [&](Fields& from) {
    const std::optional<ListedState> state = ListedState::Unpack(ToRaw(from["state"]));
    if (!state) input.Refuse("has a state that is not from a survey");
    return ListedFile{ToRaw(from["path"]), Handle(ToRaw(from["handle"])), *state};
  });
}

SupposedOpen ToSupposedOpen(const Input& input) {
  return FromFields(input, [](Fields& from) {
    SupposedOpen open{
        .path = ToRaw(from["path"]),
        .file = ToOptional<ToFileState>(from["file"]).value_or(FileState()),
        .lane = ToEnum<LaneKind>(from["laneKind"]),
        .monitored = ToFlag(from["monitored"]),
        .marked = ToFlag(from["marked"]),
        .cached = ToOptional<ToVerdict>(from["cached"]),
    };
    open.signature = ToRaw(from["signature"]);
    open.file.mount_id = ToCount(from["mountId"]);
    return open;
  });
}

Rules ToDecisionRules(const Input& input) { return FromFields(input, ReadDecisionRules); }

SharedRules ToRules(const Input& input) {
  return std::make_shared<const Rules>(FromFields(input, ReadRules));
}

}  // namespace fangate
