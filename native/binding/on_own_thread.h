// Runs a call on a new thread. Unlike one in libuv's small pool, it holds up nothing if it hangs.
#pragma once

#include <memory>
#include <optional>
#include <system_error>
#include <thread>
#include <utility>

#include "binding/convert.h"

namespace fangate {

// A promise of the number that `work` gives. `kept` is not collected until then.
template <class Work>
Napi::Value OnOwnThread(Napi::Env env, Napi::Object kept, Work work) {
  struct Call {
    Napi::Promise::Deferred promise;
    Napi::ObjectReference kept;
    std::thread thread{};
    double result = 0;
    std::optional<std::system_error> failure{};
  };
  auto* call = new Call{Napi::Promise::Deferred(env), Napi::Persistent(kept)};
  const Napi::Promise promise = call->promise.Promise();
  // Runs on JavaScript's thread, once `done` is released.
  const auto settle = [call](Napi::Env env) {
    const std::unique_ptr<Call> ended(call);
    if (ended->thread.joinable()) ended->thread.join();
    if (ended->failure) return ended->promise.Reject(FromFailure(env, *ended->failure).Value());
    ended->promise.Resolve(Napi::Value::From(env, ended->result));
  };
  const auto done = Napi::ThreadSafeFunction::New(env, Napi::Function(), "fangate", 0, 1, settle);
  try {
    call->thread = std::thread([call, done, work = std::move(work)] {
      try {
        call->result = static_cast<double>(work());
      } catch (const std::system_error& failure) {
        call->failure = failure;
      }
      done.Release();
    });
  } catch (const std::system_error& failure) {
    call->failure = failure;
    done.Release();
  }
  return promise;
}

}  // namespace fangate
