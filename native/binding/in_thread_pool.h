// Runs a call on one of libuv's threads, since its file may be on a server that does not answer.
#pragma once

#include <napi.h>

#include <type_traits>
#include <utility>

namespace fangate {

template <class Work, class Convert>
class PoolCall : public Napi::AsyncWorker {
 public:
  PoolCall(Napi::Env env, Work work, Convert convert)
      : AsyncWorker(env), promise(env), work_(std::move(work)), convert_(convert) {}

  const Napi::Promise::Deferred promise;

 private:
  void Execute() override { result_ = work_(); }
  void OnError(const Napi::Error& error) override { promise.Reject(error.Value()); }
  void OnOK() override { promise.Resolve(convert_(Env(), result_)); }

  Work work_;
  Convert convert_;
  std::invoke_result_t<Work> result_;
};

// A promise of what `convert` makes of the result of `work`.
template <class Work, class Convert>
Napi::Value InThreadPool(Napi::Env env, Work work, Convert convert) {
  auto* call = new PoolCall(env, std::move(work), convert);  // It deletes itself.
  call->Queue();
  return call->promise.Promise();
}

}  // namespace fangate
