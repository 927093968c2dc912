// The addon's face to JavaScript, typed in src/native/addon.ts, and the only file that uses N-API.
// It converts values and nothing more. Everything here runs on the JavaScript thread.
#include <napi.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#include <uv.h>

#include <algorithm>
#include <system_error>
#include <thread>

#include "gate/gate.h"
#include "scope/path_glob.h"
#include "sys/attributes.h"
#include "sys/sockets.h"
#include "threads/last_resort.h"

namespace fangate {
namespace {

using Call = const Napi::CallbackInfo&;

int ToInt(const Napi::Value& value) { return value.As<Napi::Number>().Int32Value(); }
std::string ToText(const Napi::Value& value) { return value.As<Napi::String>().Utf8Value(); }

int64_t ToLong(const Napi::Value& value) { return value.As<Napi::Number>().Int64Value(); }
bool ToFlag(const Napi::Value& value) { return value.As<Napi::Boolean>().Value(); }
Napi::Object ToObject(const Napi::Value& value) { return value.As<Napi::Object>(); }

int64_t ToBig(const Napi::Value& value) {
  bool lossless = false;
  return value.As<Napi::BigInt>().Int64Value(&lossless);
}

// A string that has a character for each byte.
std::string ToRaw(const Napi::Value& value) {
  const std::u16string characters = value.As<Napi::String>().Utf16Value();
  return {characters.begin(), characters.end()};
}

template <class Convert>
auto ToList(const Napi::Value& value, Convert convert) {
  const auto array = value.As<Napi::Array>();
  std::vector<decltype(convert(value))> list;
  for (uint32_t at = 0; at < array.Length(); at++) list.push_back(convert(array.Get(at)));
  return list;
}

template <class Enum, size_t kCount>
Enum ToEnum(const Napi::Value& value, const std::array<std::string_view, kCount>& names) {
  const auto* found = std::find(names.begin(), names.end(), ToText(value));
  if (found == names.end()) throw std::invalid_argument("unknown name: " + ToText(value));
  return static_cast<Enum>(found - names.begin());
}

template <class Enum, size_t kCount>
Set<Enum> ToSet(const Napi::Value& value, const std::array<std::string_view, kCount>& names) {
  Set<Enum> set;
  for (const Napi::Value& name : ToList(value, [](const Napi::Value& each) { return each; }))
    set.Add(ToEnum<Enum>(name, names));
  return set;
}

// MAJOR:MINOR
uint64_t ToDevice(const Napi::Value& value) {
  const std::string text = ToText(value);
  return makedev(std::stoul(text), std::stoul(text.substr(text.find(':') + 1)));
}

Outcome ToOutcome(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {ToEnum<Reason>(from["reason"], kReasonNames), ToText(from["text"])};
}

Opener ToOpener(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {ToInt(from["pid"]),        0,
          ToLong(from["uid"]),       ToRaw(from["exe"]),
          ToLong(from["login_uid"]), ToRaw(from["cgroup"])};
}

Treatment ToTreatment(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {ToSet<Access>(from["events"], kAccessNames),
          ToSet<Reason>(from["denyingFallbacks"], kReasonNames), ToFlag(from["enforce"]),
          ToFlag(from["quarantine"])};
}

Watch ToWatch(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {ToRaw(from["path"]), ToTreatment(from["treatment"])};
}

Mount ToMount(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {static_cast<uint64_t>(ToLong(from["id"])), ToRaw(from["root"]), ToRaw(from["point"])};
}

Filesystem ToFilesystem(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  return {ToDevice(from["device"]),
          std::stoull(ToText(from["fsid"])),
          static_cast<uint32_t>(ToLong(from["lane"])),
          ToFlag(from["hasSubvolumes"]),
          ToFlag(from["gatesOpens"]),
          ToTreatment(from["strictest"]),
          ToList(from["mounts"], ToMount)};
}

constexpr std::array<std::pair<const char*, bool Features::*>, 6> kFeatures = {{
    {"evictable_marks", &Features::evictable_marks},
    {"directory_events", &Features::directory_events},
    {"leases", &Features::leases},
    {"open_flags", &Features::open_flags},
    {"fine_timestamps", &Features::fine_timestamps},
    {"process_info", &Features::process_info},
}};

// Takes a ScopeRules.
Rules ToScopeRules(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  Rules rules;
  rules.watches = ToList(from["watches"], ToWatch);
  rules.filesystems = ToList(from["filesystems"], ToFilesystem);
  rules.excluded_paths = ToList(from["excludedPaths"], ToRaw);
  return rules;
}

SharedRules ToRules(const Napi::Value& value) {
  const Napi::Object from = ToObject(value);
  Rules rules = ToScopeRules(value);
  rules.exempt_executables = ToList(from["exemptExecutables"], ToRaw);
  rules.scanner_executables = ToList(from["scannerExecutables"], ToRaw);
  rules.exempt_uids = ToList(from["exemptUids"], ToLong);
  rules.scanner_pids = ToList(from["scannerPids"], ToInt);
  if (!from.Get("noScanner").IsNull()) rules.no_scanner = ToOutcome(from["noScanner"]);
  rules.timeout = std::chrono::milliseconds(ToLong(from["timeoutMs"]));
  rules.max_file_size = ToLong(from["maxFileSizeBytes"]);
  rules.descriptor_budget = ToLong(from["descriptorBudget"]);
  rules.local_cache_entries = ToLong(from["localCacheEntries"]);
  rules.overlay_cache_entries = ToLong(from["overlayCacheEntries"]);
  rules.cache_max_age = std::chrono::milliseconds(ToLong(from["cacheMaxAgeMs"]));
  rules.kernel_cache = ToFlag(from["kernelCache"]);
  rules.tracing = ToFlag(from["tracing"]);
  for (const auto& [name, member] : kFeatures) {
    rules.features.*member = ToFlag(ToObject(from["features"]).Get(name));
  }
  const std::string fault = ToText(from["fault"]);
  rules.ignore_writers = fault == "ignore_writers";
  rules.ignore_stamps = fault == "ignore_stamps";
  rules.stall_gate = fault == "stall_gate";
  return std::make_shared<const Rules>(std::move(rules));
}

std::string_view ToBytes(const Napi::Value& value) {
  const auto buffer = value.As<Napi::Buffer<char>>();
  return {buffer.Data(), buffer.Length()};
}

Napi::Value FromBytes(Napi::Env env, std::string_view bytes) {
  return Napi::Buffer<char>::Copy(env, bytes.data(), bytes.size());
}

Napi::Value FromRaw(Napi::Env env, std::string_view bytes) {
  napi_value text = nullptr;
  napi_create_string_latin1(env, bytes.data(), bytes.size(), &text);
  return {env, text};
}

// Wraps a function so that a failed system call becomes an Error with its `code`, as in Node.
template <class Body>
Napi::Function Exported(Napi::Env env, Body body) {
  return Napi::Function::New(env, [body](Call call) {
    try {
      return body(call);
    } catch (const std::system_error& failure) {
      Napi::Error error = Napi::Error::New(call.Env(), failure.what());
      error.Set("code", uv_err_name(-failure.code().value()));
      throw Napi::Error(error);
    }
  });
}

Napi::Value ReceiveCall(Call call) {
  static std::array<char, size_t{256} * 1024> buffer;
  std::optional<Received> received = Receive(ToInt(call[0]), buffer);
  if (!received) return call.Env().Null();
  // An array and a string: an object and a buffer cost as much as the system call.
  Napi::Array result = Napi::Array::New(call.Env(), 3);
  result[0U] = FromRaw(call.Env(), {buffer.data(), received->size});
  result[1U] = received->fd.Release();
  result[2U] = received->sender;
  return result;
}

Napi::Value WhenReady(Call call, int events) {
  struct Poller {
    uv_poll_t poll;
    Napi::FunctionReference callback;
  };
  const Napi::Env env = call.Env();
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  auto owned = std::make_unique<Poller>();
  owned->callback = Napi::Persistent(call[1].As<Napi::Function>());
  if (const int error = uv_poll_init(loop, &owned->poll, ToInt(call[0]))) {
    throw std::system_error(-error, std::generic_category(), "uv_poll_init");
  }
  Poller* poller = owned.release();
  poller->poll.data = poller;
  uv_poll_start(&poller->poll, events, [](uv_poll_t* poll, int, int) {
    const Napi::FunctionReference& callback = static_cast<Poller*>(poll->data)->callback;
    const Napi::HandleScope scope(callback.Env());
    try {
      callback.MakeCallback(callback.Env().Global(), {});
    } catch (const Napi::Error& error) {
      napi_fatal_exception(callback.Env(), error.Value());
    }
  });
  return Napi::Function::New(env, [open = std::make_shared<Poller*>(poller)](Call) {
    if (Poller* closing = std::exchange(*open, nullptr)) {
      uv_close(reinterpret_cast<uv_handle_t*>(&closing->poll),
               [](uv_handle_t* poll) { delete static_cast<Poller*>(poll->data); });
    }
  });
}

// On one of libuv's threads, since the file may be on a server that does not answer.
class XattrReader : public Napi::AsyncWorker {
 public:
  XattrReader(Napi::Env env, int fd) : AsyncWorker(env), result(env), fd_(fd) {}

  const Napi::Promise::Deferred result;

 private:
  void Execute() override { attributes_ = ReadXattrs(fd_); }
  void OnError(const Napi::Error& error) override { result.Reject(error.Value()); }

  void OnOK() override {
    Napi::Array list = Napi::Array::New(Env());
    for (const auto& [name, value] : attributes_) {
      Napi::Object attribute = Napi::Object::New(Env());
      attribute["name"] = FromRaw(Env(), name);
      attribute["value"] = FromBytes(Env(), value);
      list[list.Length()] = attribute;
    }
    result.Resolve(list);
  }

  int fd_;
  std::map<std::string, std::string> attributes_;
};

Napi::Value ReadXattrsCall(Call call) {
  auto* reader = new XattrReader(call.Env(), ToInt(call[0]));  // It deletes itself.
  reader->Queue();
  return reader->result.Promise();
}

Napi::Value ProbeKernelCall(Call call) {
  const Features features = ProbeKernel();
  Napi::Object result = Napi::Object::New(call.Env());
  for (const auto& [name, member] : kFeatures) result[name] = features.*member;
  return result;
}

// Gives the index of the watch and of the excluding pattern, or -1 for none.
Napi::Value ScopeOfPathCall(Call call) {
  const Rules rules = ToScopeRules(call[0]);
  const Scope scope = ScopeOfPath(rules, ToRaw(call[1]), ToLong(call[2]), Access::kOpen);
  Napi::Object result = Napi::Object::New(call.Env());
  result["watch"] = scope.watch ? scope.watch - rules.watches.data() : -1;
  result["excludedBy"] = scope.excluded_by ? scope.excluded_by - rules.excluded_paths.data() : -1;
  return result;
}

Napi::Value StartGate(Call call) {
  // Never destroyed: a lane that hangs on a file server may use it for as long as the process
  // lives.
  Gate* gate = new Gate(ToRules(call[0]));
  Napi::Object methods = Napi::Object::New(call.Env());
  const auto add = [&](const char* name, auto body) { methods[name] = Exported(call.Env(), body); };
  // Adds a method (lane, request, ...) that posts `command` with the converted arguments.
  const auto add_command = [&](const char* name, auto command, auto... converters) {
    add(name, [=](Call call) {
      auto next = [&call, at = size_t{0}]() mutable { return call[++at]; };
      const std::tuple arguments{converters(next())...};
      gate->ToLane(ToInt(call[0]), [command, arguments](Lane& lane) {
        std::apply([&](const auto&... each) { (lane.*command)(each...); }, arguments);
      });
    });
  };
  const auto to_events = [](const Napi::Value& value) {
    return ToSet<Access>(value, kAccessNames);
  };
  const auto to_any_device = [](const Napi::Value& value) {
    return value.IsNull() ? std::nullopt : std::optional(ToDevice(value));
  };

  methods["channel"] = gate->channel();
  add("listMounted", [gate](Call call) {
    return Napi::String::New(call.Env(), gate->unmount_tracker().ListMarks());
  });
  add("counters",
      [gate](Call call) { return Napi::String::New(call.Env(), gate->counters().ToJson().str()); });
  add("configure", [gate](Call call) { gate->Configure(ToRules(call[0])); });
  add("openLane", [gate](Call call) {
    gate->OpenLane(ToInt(call[0]), ToEnum<LaneKind>(call[1], kLaneKindNames));
  });
  add("closeLane", [gate](Call call) { gate->CloseLane(ToInt(call[0])); });
  add_command("resolve", &Lane::Resolve, ToLong, ToOutcome);
  add_command("mark", &Lane::Mark, ToInt, ToInt, ToLong, to_events);
  add_command("forget", &Lane::Forget, ToInt, to_any_device);
  add_command("inspect", &Lane::Inspect, ToInt, ToInt, ToOpener);
  add_command("recall", &Lane::Recall, ToInt, ToInt);
  add_command("listMarks", &Lane::ListMarks, ToInt);
  add_command("ping", &Lane::Ping, ToInt);
  add_command("stop", &Lane::Stop, ToInt);
  add("markTree", [gate](Call call) {
    const auto interest = ToEnum<TreeWatcher::Interest>(call[3], TreeWatcher::kInterestNames);
    gate->ToTreeWatcher(
        [request = ToInt(call[0]), path = ToInt(call[1]), mount = ToLong(call[2]),
         interest](TreeWatcher& watcher) { watcher.Mark(request, path, mount, interest); });
  });
  return methods;
}

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  const auto add = [&](const char* name, auto body) { exports[name] = Exported(env, body); };
  add("connectUnix", [](Call call) {
    return Napi::Number::New(call.Env(), ConnectUnix(ToText(call[0])).Release());
  });
  add("send", [](Call call) {
    return Napi::Value::From(call.Env(), Send(ToInt(call[0]), ToBytes(call[1]), ToInt(call[2])));
  });
  add("receive", ReceiveCall);
  add("whenReadable", [](Call call) { return WhenReady(call, UV_READABLE); });
  add("whenUrgent", [](Call call) { return WhenReady(call, UV_PRIORITIZED); });
  add("sendDatagram", [](Call call) {
    return Napi::Boolean::New(call.Env(), SendDatagram(ToText(call[0]), ToBytes(call[1])));
  });
  add("readXattrs", ReadXattrsCall);
  add("writeXattr",
      [](Call call) { WriteXattr(ToInt(call[0]), ToRaw(call[1]), ToBytes(call[2])); });
  add("setTimes", [](Call call) { SetTimes(ToInt(call[0]), ToBig(call[1]), ToBig(call[2])); });
  add("killAfter", [](Call call) { KillAfter(std::chrono::milliseconds(ToLong(call[0]))); });
  add("closeInBackground", [](Call call) {
    std::thread([number = ToInt(call[0])] { const Fd closing(number); }).detach();
  });
  add("longPathOf", [](Call call) { return FromBytes(call.Env(), LongPathOf(ToInt(call[0]))); });
  add("copyOutOfTheWay", [](Call call) {
    return Napi::Number::New(call.Env(), Worker::CopyOutOfTheWay(ToInt(call[0])).Release());
  });
  add("matchGlob", [](Call call) {
    return Napi::Boolean::New(call.Env(), MatchGlob(ToBytes(call[0]), ToBytes(call[1])));
  });
  add("probeKernel", ProbeKernelCall);
  add("exitNow", [](Call call) { _exit(ToInt(call[0])); });
  add("scopeOfPath", ScopeOfPathCall);
  add("startGate", StartGate);
  return exports;
}

}  // namespace
}  // namespace fangate

using fangate::Init;
NODE_API_MODULE(fangate, Init)
