// Shows the contract test what the native side can say: each message, and each word.
#include "binding/convert.h"
#include "binding/exports.h"
#include "protocol/messages.h"

namespace fangate {
namespace {

// From the variant itself, so that a new message cannot be left out.
template <class... Kinds>
std::vector<std::string> OneOfEach(const std::variant<Kinds...>&) {
  return {Encode(Message(Kinds{}))...};
}

Napi::Value Contract(Napi::Env env) {
  Napi::Object words = Napi::Object::New(env);
  words["Access"] = FromRawList(env, NamesOf(Access{}));
  words["Reason"] = FromRawList(env, NamesOf(Reason{}));
  words["LaneKind"] = FromRawList(env, NamesOf(LaneKind{}));
  words["LaneRole"] = FromRawList(env, NamesOf(LaneRole{}));
  words["Cause"] = FromRawList(env, NamesOf(Cause{}));
  words["Extent"] = FromRawList(env, NamesOf(Extent{}));
  words["OnUnscannable"] = FromRawList(env, NamesOf(OnUnscannable{}));
  words["Priority"] = FromRawList(env, NamesOf(Priority{}));
  words["ReportKind"] = FromRawList(env, NamesOf(ReportKind{}));
  words["ChangeKind"] = FromRawList(env, NamesOf(ChangeKind{}));
  words["TreeInterest"] = FromRawList(env, NamesOf(TreeInterest{}));
  words["FlushCause"] = FromRawList(env, NamesOf(FlushCause{}));
  words["Failure"] = FromRawList(env, NamesOf(Failure{}));

  std::vector<std::string_view> fallbacks;
  for (size_t at = 0; at < kCountOf<Reason>; at++) {
    const auto reason = static_cast<Reason>(at);
    if (IsFallback(reason)) fallbacks.push_back(NameOf(reason));
  }
  words["FallbackReason"] = FromRawList(env, fallbacks);

  Napi::Object contract = Napi::Object::New(env);
  contract["words"] = words;
  contract["messages"] = FromRawList(env, OneOfEach(Message()));
  contract["predictions"] = FromRawList(
      env, std::array{Encode(Prediction{}), Encode(Prediction{.reason = Reason::kEmpty})});
  contract["counters"] = FromRaw(env, Encode(Counters()));
  return contract;
}

}  // namespace

void ExportContract(Napi::Object exports) { Export(exports, "contract", Contract); }

}  // namespace fangate
