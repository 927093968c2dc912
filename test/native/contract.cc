// Shows the contract test what the native side can say: each message, and each word.
#include "binding/convert.h"
#include "binding/exports.h"
#include "protocol/messages.h"

namespace fangate {
namespace {

template <class Texts>
Napi::Array FromTexts(Napi::Env env, const Texts& texts) {
  Napi::Array list = Napi::Array::New(env);
  for (const auto& text : texts) list[list.Length()] = FromRaw(env, text);
  return list;
}

// From the variant itself, so that a new message cannot be left out.
template <class... Kinds>
std::vector<std::string> OneOfEach(const std::variant<Kinds...>&) {
  return {Encode(Message(Kinds{}))...};
}

Napi::Value Contract(Napi::Env env) {
  Napi::Object words = Napi::Object::New(env);
  words["Access"] = FromTexts(env, NamesOf(Access{}));
  words["Reason"] = FromTexts(env, NamesOf(Reason{}));
  words["LaneKind"] = FromTexts(env, NamesOf(LaneKind{}));
  words["Priority"] = FromTexts(env, NamesOf(Priority{}));
  words["ReportKind"] = FromTexts(env, NamesOf(ReportKind{}));
  words["ChangeKind"] = FromTexts(env, NamesOf(ChangeKind{}));
  words["TreeInterest"] = FromTexts(env, NamesOf(TreeInterest{}));
  words["FlushCause"] = FromTexts(env, NamesOf(FlushCause{}));
  words["Failure"] = FromTexts(env, NamesOf(Failure{}));

  std::vector<std::string_view> fallbacks;
  for (size_t at = 0; at < kCountOf<Reason>; at++) {
    const auto reason = static_cast<Reason>(at);
    if (IsFallback(reason)) fallbacks.push_back(NameOf(reason));
  }
  words["FallbackReason"] = FromTexts(env, fallbacks);

  Napi::Object contract = Napi::Object::New(env);
  contract["words"] = words;
  contract["messages"] = FromTexts(env, OneOfEach(Message()));
  contract["predictions"] = FromTexts(
      env, std::array{Encode(Prediction{}), Encode(Prediction{.reason = Reason::kEmpty})});
  contract["counters"] = FromRaw(env, Encode(Counters()));
  return contract;
}

}  // namespace

void ExportContract(Napi::Object exports) { Export(exports, "contract", Contract); }

}  // namespace fangate
