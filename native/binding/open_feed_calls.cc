// Hands out feeds of opens. See sys/open_feed.h.
#include "binding/convert.h"
#include "binding/exports.h"
#include "binding/in_thread_pool.h"
#include "sys/open_feed.h"

namespace fangate {
namespace {

Napi::Array FromUseList(Napi::Env env, const std::vector<FileUse>& uses) {
  Napi::Array list = Napi::Array::New(env);
  uint32_t at = 0;
  for (const FileUse& use : uses) {
    Napi::Object item = Napi::Object::New(env);
    item["user"] = use.user;
    item["opened"] = use.opened;
    item["written"] = use.written;
    item["path"] = FromRaw(env, use.path);
    item["ino"] = Napi::BigInt::New(env, use.state.id.inode);
    item["size"] = Napi::BigInt::New(env, use.state.stamp.size);
    item["ctimeNs"] = Napi::BigInt::New(env, use.state.stamp.changed_ns);
    list[at++] = item;
  }
  return list;
}

Napi::Value FromUses(Napi::Env env, const FileUses& uses) {
  Napi::Object result = Napi::Object::New(env);
  result["byProcess"] = FromUseList(env, uses.by_process);
  result["byThread"] = FromUseList(env, uses.by_thread);
  result["lost"] = uses.lost;
  return result;
}

Napi::Value NoResult(Napi::Env env, bool) { return env.Undefined(); }

Napi::Value NewOpenFeedCall(Napi::Env env) {
  using Shared = std::shared_ptr<const OpenFeed>;
  const auto slot = std::make_shared<Shared>(std::make_shared<const OpenFeed>());
  const auto held = [slot] {
    if (!*slot) throw std::system_error(EBADF, std::generic_category(), "a closed feed");
    return *slot;
  };

  Napi::Object result = Napi::Object::New(env);
  Napi::Array descriptors = Napi::Array::New(env);
  for (const int fd : held()->descriptors()) descriptors[descriptors.Length()] = fd;
  result["descriptors"] = descriptors;
  Export<ToText>(result, "add", [held](Napi::Env env, const std::string& path) {
    const auto add = [feed = held(), path] {
      feed->Add(path);
      return true;
    };
    return InThreadPool(env, add, NoResult);
  });
  Export(result, "hasUnread",
         [held](Napi::Env env) { return Napi::Boolean::New(env, held()->HasUnread()); });
  Export(result, "drain", [held](Napi::Env env) {
    return InThreadPool(
        env, [feed = held()] { return feed->Drain(); }, FromUses);
  });
  // Closing a group waits for the kernel to free its marks.
  Export(result, "close", [slot](Napi::Env env) {
    auto release = [feed = std::exchange(*slot, nullptr)]() mutable {
      feed.reset();
      return true;
    };
    return InThreadPool(env, std::move(release), NoResult);
  });
  return result;
}

}  // namespace

void ExportOpenFeed(Napi::Object exports) { Export(exports, "newOpenFeed", NewOpenFeedCall); }

}  // namespace fangate
