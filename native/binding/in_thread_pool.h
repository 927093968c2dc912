// Runs a call on one of libuv's threads, since its file may be on a server that does not answer.
#pragma once

#include <optional>
#include <system_error>
#include <type_traits>
#include <utility>

#include "binding/convert.h"

namespace fangate {

template <class Work, class Convert>
class PoolCall : public Napi::AsyncWorker {
 public:
  PoolCall(Napi::Env env, Work work, Convert convert)
      : AsyncWorker(env), promise(env), work_(std::move(work)), convert_(convert) {}

  const Napi::Promise::Deferred promise;

 private:
  void Execute() override {
    try {
      result_ = work_();
    } catch (const std::system_error& failure) {
      failure_ = failure;
    }
  }

  void OnError(const Napi::Error& error) override { promise.Reject(error.Value()); }

  void OnOK() override {
    if (failure_) return promise.Reject(FromFailure(Env(), *failure_).Value());
    promise.Resolve(convert_(Env(), result_));
  }

  Work work_;
  Convert convert_;
  std::invoke_result_t<Work> result_;
  std::optional<std::system_error> failure_;
};

// A promise of what `convert` makes of the result of `work`.
template <class Work, class Convert>
Napi::Value InThreadPool(Napi::Env env, Work work, Convert convert) {
  auto* call = new PoolCall(env, std::move(work), convert);  // It deletes itself.
  call->Queue();
  return call->promise.Promise();
}

}  // namespace fangate
