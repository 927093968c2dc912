// Lets Node's event loop wait for a descriptor that Node itself cannot wrap.
#include <memory>
#include <utility>

#include "binding/convert.h"
#include "binding/exports.h"

namespace fangate {
namespace {

template <int kEvents>
Napi::Value WhenReady(Napi::Env env, int fd, Napi::Function on_ready) {
  struct Poller {
    uv_poll_t poll;
    Napi::FunctionReference callback;
  };
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  auto owned = std::make_unique<Poller>();
  owned->callback = Napi::Persistent(on_ready);
  if (const int error = uv_poll_init(loop, &owned->poll, fd)) {
    throw std::system_error(-error, std::generic_category(), "uv_poll_init");
  }
  Poller* poller = owned.release();
  poller->poll.data = poller;
  uv_poll_start(&poller->poll, kEvents, [](uv_poll_t* poll, int, int) {
    const Napi::FunctionReference& callback = static_cast<Poller*>(poll->data)->callback;
    const Napi::HandleScope scope(callback.Env());
    try {
      callback.MakeCallback(callback.Env().Global(), {});
    } catch (const Napi::Error& error) {
      napi_fatal_exception(callback.Env(), error.Value());
    }
  });
  return Napi::Function::New(
      env, [open = std::make_shared<Poller*>(poller)](const Napi::CallbackInfo&) {
        if (Poller* closing = std::exchange(*open, nullptr)) {
          uv_close(reinterpret_cast<uv_handle_t*>(&closing->poll),
                   [](uv_handle_t* poll) { delete static_cast<Poller*>(poll->data); });
        }
      });
}

}  // namespace

void ExportReadiness(Napi::Object exports) {
  Export<ToFd, ToFunction>(exports, "whenReadable", WhenReady<UV_READABLE>);
  Export<ToFd, ToFunction>(exports, "whenUrgent", WhenReady<UV_PRIORITIZED>);
}

}  // namespace fangate
