// Everything that the gate tells TypeScript. src/gate/protocol.ts explains the fields, and the
// contract test holds the two files together. No other file writes JSON.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "protocol/counters.h"
#include "sys/file.h"
#include "sys/process.h"

namespace fangate {

// A message borrows its text: it is made for one call of Outbox::Send.

struct ScanMessage {
  uint32_t lane = 0;
  uint64_t id = 0;
  uint64_t size = 0;
  uint64_t max_size = 0;
  Clock::duration timeout{};
  int64_t uid = 0;
  Priority priority{};
  bool remote = false;
  bool copy = false;
  bool lenient = false;
  uint64_t changed_ms = 0;
  uint64_t device = 0;
  std::string_view exe;
  std::string_view path;
};

struct DecisionMessage {
  ReportKind event{};
  bool denied = false;
  Reason reason{};
  Access access{};
  std::string_view path;
  FileState file;
  std::string_view text;
  Opener opener;
  bool monitored = false;
  bool quarantine = false;
  bool spared = false;
  bool notify = false;
  uint64_t count = 1;
  bool remote = false;
  std::string_view handle{};
  std::string_view judged_at{};
  std::string_view sha256{};
  std::string_view signatures{};
  bool swept = false;
  bool selftest = false;
};

struct ChangeMessage {
  ChangeKind kind{};
  std::string_view path;
  Opener opener;
};

struct WantedMessage {
  Cause cause{};
  Extent extent{};
  Access access = Access::kWrite;
  uint64_t device = 0;
  std::string_view handle{};
  FileId id{};
  std::string_view path{};
  uint64_t size = 0;
  Opener opener{};
  bool presumed = false;
};

struct UnscannedMessage {
  Reason reason{};
};

struct OverflowMessage {
  bool opens = false;
};

struct LostMessage {
  uint32_t lane = 0;
  int error = 0;
  bool denied = false;
  Opener opener;
};

struct QueueMessage {
  uint64_t length = 0;
};

struct UnparkedMessage {
  uint32_t lane = 0;
  bool died = false;
};

// Each command that carries a request's number gets exactly one of these replies.

struct DoneReply {
  uint32_t request = 0;
};

struct FailedReply {
  uint32_t request = 0;
  int error = 0;  // An errno.
};

struct MarkedReply {
  uint32_t request = 0;
  uint64_t fsid = 0;
  bool by_handle = false;
};

struct InspectedReply {
  uint32_t request = 0;
  bool later = false;
  bool writer = false;
};

struct SiftedReply {
  uint32_t request = 0;
  std::string_view clean;
};

struct ConcludedReply {
  uint32_t request = 0;
  Reason reason{};
};

struct ConfirmedReply {
  uint32_t request = 0;
  bool unchanged = false;
  bool only_root_can_write = false;
};

struct HotReply {
  uint32_t request = 0;
  uint64_t device = 0;
  std::string_view handle{};
};

struct CachedReply {
  uint32_t request = 0;
  Reason verdict = Reason::kClean;
  std::string_view signature;
  Clock::duration age{};
};

struct NotCachedReply {
  uint32_t request = 0;
};

struct MarkListReply {
  uint32_t request = 0;
  std::string_view fdinfo;
};

using Message =
    std::variant<ScanMessage, DecisionMessage, ChangeMessage, WantedMessage, OverflowMessage,
                 LostMessage, QueueMessage, UnparkedMessage, DoneReply, FailedReply, MarkedReply,
                 InspectedReply, ConcludedReply, UnscannedMessage, ConfirmedReply, HotReply,
                 CachedReply, NotCachedReply, MarkListReply, SiftedReply>;

// What an open would get. With no reason it waits for a scan.
struct Prediction {
  std::optional<Reason> reason;
  bool denied = false;
  ptrdiff_t watch = -1;  // Indexes into the rules.
  ptrdiff_t excluded_by = -1;
};

std::string Encode(const Message& message);
std::string Encode(const Prediction& prediction);
std::string Encode(const Counters& counters);

}  // namespace fangate
