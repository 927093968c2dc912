// The system calls that Node lacks.
#include <unistd.h>

#include <csignal>

#include "binding/exports.h"
#include "binding/gate_inputs.h"
#include "binding/in_thread_pool.h"
#include "binding/on_own_thread.h"
#include "sys/attributes.h"
#include "sys/descent.h"
#include "sys/listing.h"
#include "sys/mappings.h"
#include "sys/process.h"
#include "sys/sockets.h"
#include "threads/closer.h"
#include "threads/last_resort.h"

namespace fangate {
namespace {

Napi::Value ReceiveCall(Napi::Env env, int socket) {
  static std::array<char, size_t{256} * 1024> buffer;
  std::optional<Received> received = Receive(socket, buffer);
  if (!received) return env.Null();
  // An array and a string: an object and a buffer cost as much as the system call.
  Napi::Array result = Napi::Array::New(env, 3);
  result[0U] = FromRaw(env, {buffer.data(), received->size});
  result[1U] = received->fd.Release();
  result[2U] = received->sender;
  return result;
}

Napi::Value PeerOfCall(Napi::Env env, int socket) {
  const Peer peer = PeerOf(socket);
  Opener process = Opener::Of(peer.pid, {});
  process.ReadOrigin();
  Napi::Object result = Napi::Object::New(env);
  result["pid"] = peer.pid;
  result["uid"] = peer.uid;
  result["exe"] = FromRaw(env, process.exe);
  result["login_uid"] = process.login_uid;
  result["cgroup"] = FromRaw(env, process.cgroup);
  return result;
}

Napi::Buffer<char> ToBuffer(const Input& input) {
  ToBytes(input);
  return input.value.As<Napi::Buffer<char>>();
}

Napi::Value ReadAtCall(Napi::Env env, int fd, Napi::Buffer<char> buffer, uint64_t position) {
  const std::span<char> bytes(buffer.Data(), buffer.Length());
  return OnOwnThread(env, buffer, [=] { return ReadAt(fd, bytes, position); });
}

Napi::Value FromXattrs(Napi::Env env, const std::map<std::string, std::string>& attributes) {
  Napi::Array list = Napi::Array::New(env);
  for (const auto& [name, value] : attributes) {
    Napi::Object attribute = Napi::Object::New(env);
    attribute["name"] = FromRaw(env, name);
    attribute["value"] = FromBytes(env, value);
    list[list.Length()] = attribute;
  }
  return list;
}

Napi::Value FromListing(Napi::Env env, const Listing& listing) {
  Napi::Object result = Napi::Object::New(env);
  result["file"] = FromRawList(env, listing.files);
  result["directory"] = FromRawList(env, listing.directories);
  result["other"] = FromRawList(env, listing.others);
  result["ended"] = listing.ended;
  return result;
}

Napi::Value FromDescent(Napi::Env env, Descent& descent) {
  Napi::Object result = Napi::Object::New(env);
  result["steps"] = descent.steps;
  result["fd"] = descent.directory.Release();
  return result;
}

Napi::Value FromWriters(Napi::Env env, Writers writers) {
  if (writers == Writers::kUnknown) return env.Null();
  return Napi::Value::From(env, writers == Writers::kSome);
}

Napi::Value ProbeKernelCall(Napi::Env env) {
  const Features features = ProbeKernel();
  Napi::Object result = Napi::Object::New(env);
  for (const auto& [name, member] : kFeatures) result[name] = features.*member;
  return result;
}

void ExportSockets(Napi::Object exports) {
  Export<ToText>(exports, "connectUnix", [](Napi::Env env, const std::string& path) {
    return Napi::Value::From(env, ConnectUnix(path).Release());
  });
  Export<ToFd, ToBytes, ToInt>(exports, "send", [](Napi::Env env, auto... arguments) {
    return Napi::Value::From(env, Send(arguments...));
  });
  Export<ToFd>(exports, "receive", ReceiveCall);
  Export<ToFd>(exports, "peerOf", PeerOfCall);
  Export<ToText, ToBytes>(exports, "sendDatagram", [](Napi::Env env, auto... arguments) {
    return Napi::Value::From(env, SendDatagram(arguments...));
  });
}

void ExportFiles(Napi::Object exports) {
  Export<ToFd>(exports, "readXattrs", [](Napi::Env env, int fd) {
    return InThreadPool(
        env, [fd] { return ReadXattrs(fd); }, FromXattrs);
  });
  Export<ToFd, ToCount>(exports, "listDirectory", [](Napi::Env env, int fd, size_t enough) {
    return InThreadPool(
        env, [=] { return ListDirectory(fd, enough); }, FromListing);
  });
  Export<ToList<ToRaw>>(exports, "descend",
                        [](Napi::Env env, const std::vector<std::string>& names) {
                          return InThreadPool(
                              env, [names] { return Descend(names); }, FromDescent);
                        });
  Export<ToFd, ToRaw, ToBytes>(exports, "writeXattr",
                               [](Napi::Env, auto... arguments) { WriteXattr(arguments...); });
  Export<ToFd, ToBig, ToBig>(exports, "setTimes",
                             [](Napi::Env, auto... arguments) { SetTimes(arguments...); });
  Export<ToFd>(exports, "tryLock",
               [](Napi::Env env, int fd) { return Napi::Value::From(env, TryLock(fd)); });
  Export<ToFd>(exports, "hasWriters", [](Napi::Env env, int fd) {
    return InThreadPool(
        env, [fd] { return ProbeWriters(fd); }, FromWriters);
  });
  Export<ToBig, ToRaw>(exports, "possibleMappersOf", [](Napi::Env env, auto... arguments) {
    return InThreadPool(
        env, [=] { return PossibleMappersOf(arguments...); },
        FromRawList<std::vector<std::string>>);
  });
  Export<ToFd>(exports, "longPathOf",
               [](Napi::Env env, int fd) { return FromBytes(env, LongPathOf(fd)); });
  Export<ToFd>(exports, "closeInBackground",
               [](Napi::Env, int fd) { Closer::ForJavaScript().Close(Fd(fd)); });
  Export<ToFd, ToBuffer, ToCount>(exports, "readAt", ReadAtCall);
  Export<ToFd, ToBuffer>(
      exports, "readWithoutWaiting", [](Napi::Env env, int fd, Napi::Buffer<char> buffer) {
        return Napi::Value::From(env, ReadWithoutWaiting(fd, {buffer.Data(), buffer.Length()}));
      });
  Export<ToFd>(exports, "isInMemory",
               [](Napi::Env env, int fd) { return Napi::Value::From(env, IsInMemory(fd)); });
  Export<ToRaw>(exports, "newMemoryFile", [](Napi::Env env, const std::string& name) {
    return Napi::Value::From(env, NewMemoryFile(name).Release());
  });
  Export<ToRaw>(exports, "isRegularFile", [](Napi::Env env, const std::string& path) {
    const auto look = [path] {
      const FileState state = CachedStateOf(AT_FDCWD, path);
      return state.known && state.regular;
    };
    return InThreadPool(env, look, Napi::Value::From<bool>);
  });
  Export<ToFd>(exports, "handleOf",
               [](Napi::Env env, int fd) { return FromRaw(env, Handle::Of(fd).bytes()); });
}

}  // namespace

void ExportSystemCalls(Napi::Object exports) {
  // A writer that meets one of our momentary leases makes the kernel send this.
  std::signal(SIGIO, SIG_IGN);
  ExportSockets(exports);
  ExportFiles(exports);
  Export(exports, "probeKernel", ProbeKernelCall);
  Export<ToCount>(exports, "killAfter",
                  [](Napi::Env, uint64_t ms) { KillAfter(std::chrono::milliseconds(ms)); });
  Export<ToInt>(exports, "exitNow", [](Napi::Env, int status) { _exit(status); });
}

}  // namespace fangate
