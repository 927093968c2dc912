#include "protocol/messages.h"

#include <sys/sysmacros.h>

#include "protocol/json.h"

namespace fangate {
namespace {

Json OfType(std::string_view type) { return Json().Text("type", type); }

Json Reply(std::string_view type, uint32_t request) {
  return OfType(type).Number("request", request);
}

std::string Spell(uint64_t device) {
  return std::to_string(major(device)) + ":" + std::to_string(minor(device));
}

std::string Spell(const FileId& id) { return Spell(id.device) + ":" + std::to_string(id.inode); }

Json ToJson(const Opener& opener) {
  return Json()
      .Number("pid", opener.pid)
      .Number("uid", opener.uid)
      .Text("exe", opener.exe)
      .Number("login_uid", opener.login_uid)
      .Text("cgroup", opener.cgroup);
}

Json ToJson(const ScanMessage& scan) {
  return OfType("scan")
      .Number("lane", scan.lane)
      .Number("id", scan.id)
      .Number("size", scan.size)
      .Number("max_size", scan.max_size)
      .Number("timeout_ms", scan.timeout / std::chrono::milliseconds(1))
      .Number("uid", scan.uid)
      .Text("priority", NameOf(scan.priority))
      .Flag("remote", scan.remote)
      .Flag("copy", scan.copy)
      .Flag("lenient", scan.lenient)
      .Number("changed_ms", scan.changed_ms)
      .Text("device", Spell(scan.device))
      .Text("exe", scan.exe)
      .Text("path", scan.path);
}

Json ToJson(const DecisionMessage& decision) {
  return OfType("decision")
      .Text("event", NameOf(decision.event))
      .Text("decision", decision.denied ? "deny" : "allow")
      .Text("reason", NameOf(decision.reason))
      .Text("access", NameOf(decision.access))
      .Text("path", decision.path)
      .Text("file_id", Spell(decision.file.id))
      .Text("text", decision.text)
      .Object("opener", ToJson(decision.opener))
      .Flag("monitored", decision.monitored)
      .Flag("quarantine", decision.quarantine)
      .Flag("spared", decision.spared)
      .Flag("notify", decision.notify)
      .Number("count", decision.count)
      .Flag("remote", decision.remote)
      .Text("handle", decision.handle)
      .Text("judged_at", decision.judged_at)
      .Text("sha256", decision.sha256)
      .Text("signatures", decision.signatures)
      .Flag("swept", decision.swept)
      .Flag("selftest", decision.selftest)
      .Number("size", decision.file.stamp.size)
      .Text("modified_ns", std::to_string(decision.file.stamp.modified_ns));
}

Json ToJson(const ChangeMessage& change) {
  return OfType("change")
      .Text("kind", NameOf(change.kind))
      .Text("path", change.path)
      .Object("opener", ToJson(change.opener));
}

Json ToJson(const WantedMessage& wanted) {
  return OfType("wanted")
      .Text("cause", NameOf(wanted.cause))
      .Text("extent", NameOf(wanted.extent))
      .Text("access", NameOf(wanted.access))
      .Text("device", Spell(wanted.device))
      .Text("handle", wanted.handle)
      .Text("file_id", Spell(wanted.id))
      .Text("path", wanted.path)
      .Number("size", wanted.size)
      .Object("opener", ToJson(wanted.opener))
      .Flag("presumed", wanted.presumed);
}

Json ToJson(const UnscannedMessage& unscanned) {
  return OfType("unscanned").Text("reason", NameOf(unscanned.reason));
}

Json ToJson(const OverflowMessage& overflow) {
  return OfType("overflow").Flag("opens", overflow.opens);
}

Json ToJson(const LostMessage& lost) {
  return OfType("lost")
      .Number("lane", lost.lane)
      .Number("errno", lost.error)
      .Flag("denied", lost.denied)
      .Object("opener", ToJson(lost.opener));
}

Json ToJson(const QueueMessage& queue) { return OfType("queue").Number("length", queue.length); }

Json ToJson(const UnparkedMessage& unparked) {
  return OfType("unparked").Number("lane", unparked.lane).Flag("died", unparked.died);
}

Json ToJson(const DoneReply& reply) { return Reply("done", reply.request); }

Json ToJson(const FailedReply& reply) {
  return Reply("failed", reply.request).Number("errno", reply.error);
}

Json ToJson(const MarkedReply& reply) {
  return Reply("marked", reply.request)
      .Text("fsid", std::to_string(reply.fsid))
      .Flag("by_handle", reply.by_handle);
}

Json ToJson(const InspectedReply& reply) {
  return Reply("inspected", reply.request).Flag("later", reply.later).Flag("writer", reply.writer);
}

Json ToJson(const SiftedReply& reply) {
  return Reply("sifted", reply.request).Text("clean", reply.clean);
}

Json ToJson(const ConcludedReply& reply) {
  return Reply("concluded", reply.request).Text("reason", NameOf(reply.reason));
}

Json ToJson(const ConfirmedReply& reply) {
  return Reply("confirmed", reply.request)
      .Flag("unchanged", reply.unchanged)
      .Flag("only_root_can_write", reply.only_root_can_write);
}

Json ToJson(const HotReply& reply) {
  return Reply("hot", reply.request)
      .Text("device", Spell(reply.device))
      .Text("handle", reply.handle);
}

Json ToJson(const CachedReply& reply) {
  return Reply("cached", reply.request)
      .Text("verdict", NameOf(reply.verdict))
      .Text("signature", reply.signature)
      .Number("age_seconds", reply.age / std::chrono::seconds(1));
}

Json ToJson(const NotCachedReply& reply) { return Reply("not_cached", reply.request); }

Json ToJson(const MarkListReply& reply) {
  return Reply("mark_list", reply.request).Text("fdinfo", reply.fdinfo);
}

template <class Enum>
Json CountsByName(const std::array<Counters::Count, kCountOf<Enum>>& counts) {
  Json json;
  for (size_t at = 0; at < counts.size(); at++) json.Number(NamesOf(Enum{})[at], counts[at].load());
  return json;
}

}  // namespace

std::string Encode(const Message& message) {
  return std::visit([](const auto& each) { return ToJson(each).str(); }, message);
}

std::string Encode(const Prediction& prediction) {
  Json open;
  if (prediction.reason) {
    open.Text("decision", prediction.denied ? "deny" : "allow")
        .Text("reason", NameOf(*prediction.reason));
  } else {
    open.Text("decision", "scan").Null("reason");
  }
  return Json()
      .Object("open", open)
      .Number("watch", prediction.watch)
      .Number("excludedBy", prediction.excluded_by)
      .str();
}

std::string Encode(const Counters& counters) {
  Json by_reason;
  for (size_t at = 0; at < counters.decisions.size(); at++) {
    const auto& [allow, deny] = counters.decisions[at];
    by_reason.Object(NamesOf(Reason{})[at],
                     Json().Number("allow", allow.load()).Number("deny", deny.load()));
  }
  Json by_bound;
  for (size_t at = 0; at < Counters::kLatencyBoundsUs.size(); at++) {
    by_bound.Number(std::to_string(Counters::kLatencyBoundsUs[at]), counters.latency[at].load());
  }
  return Json()
      .Object("decisions", by_reason)
      .Object("latency_up_to_us", by_bound)
      .Number("latency_slower", counters.latency.back().load())
      .Number("latency_sum_ns", counters.latency_sum_ns.load())
      .Number("detections", counters.detections.load())
      .Number("cache_entries", counters.cache_entries.load())
      .Number("ignored_files", counters.ignored_files.load())
      .Number("ignored_directories", counters.ignored_directories.load())
      .Number("held_descriptors", counters.held_descriptors.load())
      .Number("dropped_reports", counters.dropped_reports.load())
      .Number("lost_events", counters.lost_events.load())
      .Object("cache_flushes", CountsByName<FlushCause>(counters.cache_flushes))
      .Object("failures", CountsByName<Failure>(counters.failures))
      .str();
}

}  // namespace fangate
