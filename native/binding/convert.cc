#include "binding/convert.h"

#include <cmath>

namespace fangate {
namespace {

int64_t ToWhole(const Input& input, int64_t least, int64_t most) {
  const double number = input.value.IsNumber() ? input.value.As<Napi::Number>().DoubleValue() : NAN;
  if (number != std::trunc(number) || number < static_cast<double>(least) ||
      number > static_cast<double>(most)) {
    input.Refuse("must be a whole number from " + std::to_string(least) + " to " +
                 std::to_string(most));
  }
  return static_cast<int64_t>(number);
}

Napi::String ToString(const Input& input) {
  if (!input.value.IsString()) input.Refuse("must be a string");
  return input.value.As<Napi::String>();
}

// Beyond this a double does not convert.
constexpr int64_t kLongest = int64_t{1} << 62U;

}  // namespace

void Input::Refuse(const std::string& why) const {
  throw Napi::TypeError::New(value.Env(), Where() + " " + why);
}

std::string Input::Where() const {
  if (!parent_) return std::string(name_) + ": argument " + std::to_string(index_ + 1);
  return parent_->Where() +
         (name_.empty() ? "[" + std::to_string(index_) + "]" : "." + std::string(name_));
}

Fields::Fields(const Input& object) : object_(object) {
  if (!object.value.IsObject()) object.Refuse("must be an object");
}

Input Fields::operator[](const char* name) {
  read_.emplace_back(name);
  Input field(object_.value.As<Napi::Object>().Get(name), &object_, name);
  if (field.value.IsUndefined()) field.Refuse("is missing");
  return field;
}

void Fields::End() const {
  const Napi::Array names = object_.value.As<Napi::Object>().GetPropertyNames();
  for (uint32_t at = 0; at < names.Length(); at++) {
    const std::string name = names.Get(at).ToString();
    if (std::find(read_.begin(), read_.end(), name) != read_.end()) continue;
    Input(names.Get(at), &object_, name).Refuse("is not known");
  }
}

int ToInt(const Input& input) { return static_cast<int>(ToWhole(input, INT32_MIN, INT32_MAX)); }
int ToFd(const Input& input) { return static_cast<int>(ToWhole(input, 0, INT32_MAX)); }
int64_t ToLong(const Input& input) { return ToWhole(input, -kLongest, kLongest); }
uint64_t ToCount(const Input& input) { return ToWhole(input, 0, kLongest); }

int64_t ToBig(const Input& input) {
  if (!input.value.IsBigInt()) input.Refuse("must be a bigint");
  bool lossless = false;  // One that is not keeps its lowest 64 bits, as an unsigned one must.
  return input.value.As<Napi::BigInt>().Int64Value(&lossless);
}

bool ToFlag(const Input& input) {
  if (!input.value.IsBoolean()) input.Refuse("must be true or false");
  return input.value.As<Napi::Boolean>().Value();
}

std::string ToText(const Input& input) { return ToString(input).Utf8Value(); }

std::string ToRaw(const Input& input) {
  const std::u16string characters = ToString(input).Utf16Value();
  if (std::any_of(characters.begin(), characters.end(),
                  [](char16_t each) { return each > 0xff; })) {
    input.Refuse("must have a character for each byte");
  }
  return {characters.begin(), characters.end()};
}

std::string_view ToBytes(const Input& input) {
  if (!input.value.IsBuffer()) input.Refuse("must be a Buffer");
  const auto buffer = input.value.As<Napi::Buffer<char>>();
  return {buffer.Data(), buffer.Length()};
}

Napi::Function ToFunction(const Input& input) {
  if (!input.value.IsFunction()) input.Refuse("must be a function");
  return input.value.As<Napi::Function>();
}

Napi::Error FromFailure(Napi::Env env, const std::system_error& failure) {
  Napi::Error error = Napi::Error::New(env, failure.what());
  error.Set("errno", static_cast<double>(-failure.code().value()));
  // libuv has no name for this one.
  const int number = failure.code().value();
  error.Set("code", number == ESTALE ? "ESTALE" : uv_err_name(-number));
  return error;
}

Napi::Value FromBytes(Napi::Env env, std::string_view bytes) {
  return Napi::Buffer<char>::Copy(env, bytes.data(), bytes.size());
}

Napi::Value FromRaw(Napi::Env env, std::string_view bytes) {
  napi_value text = nullptr;
  napi_create_string_latin1(env, bytes.data(), bytes.size(), &text);
  return {env, text};
}

}  // namespace fangate
