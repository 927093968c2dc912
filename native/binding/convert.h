// Turns JavaScript's values into the addon's and back. A value of the wrong kind throws a TypeError
// that says where it stood, before anything has been done with it.
#pragma once

#include <napi.h>
#include <uv.h>

#include <algorithm>
#include <optional>
#include <system_error>
#include <tuple>
#include <vector>

#include "protocol/words.h"

namespace fangate {

// A value from JavaScript, and what an error calls it.
class Input {
 public:
  Input(Napi::Value value, const Input* parent, std::string_view name, uint32_t index = 0)
      : value(value), parent_(parent), name_(name), index_(index) {}

  [[noreturn]] void Refuse(const std::string& why) const;

  const Napi::Value value;

 private:
  std::string Where() const;

  const Input* parent_;    // Null for an argument, which `name_` and `index_` then place.
  std::string_view name_;  // Empty for an item of a list.
  uint32_t index_;
};

// Reads an object. A field that is missing throws, and so does one that nobody asks for.
class Fields {
 public:
  explicit Fields(const Input& object);

  Input operator[](const char* name);

  // Call when every field has been read.
  void End() const;

 private:
  const Input& object_;
  std::vector<std::string_view> read_;
};

int ToInt(const Input& input);
int64_t ToLong(const Input& input);
uint64_t ToCount(const Input& input);
int64_t ToBig(const Input& input);
bool ToFlag(const Input& input);
std::string ToText(const Input& input);
std::string ToRaw(const Input& input);  // From a string that has a character for each byte.
std::string_view ToBytes(const Input& input);
Napi::Function ToFunction(const Input& input);

// A descriptor, which is never negative.
int ToFd(const Input& input);

template <class Enum>
Enum ToEnum(const Input& input) {
  constexpr auto kNames = NamesOf(Enum{});
  const std::string name = ToText(input);
  const auto* found = std::find(kNames.begin(), kNames.end(), name);
  if (found == kNames.end()) input.Refuse("cannot be \"" + name + "\"");
  return static_cast<Enum>(found - kNames.begin());
}

template <auto kConvert>
auto ToList(const Input& input) {
  if (!input.value.IsArray()) input.Refuse("must be a list");
  const auto array = input.value.As<Napi::Array>();
  std::vector<decltype(kConvert(input))> list;
  for (uint32_t at = 0; at < array.Length(); at++) {
    list.push_back(kConvert(Input(array.Get(at), &input, {}, at)));
  }
  return list;
}

template <class Enum>
Set<Enum> ToSet(const Input& input) {
  Set<Enum> set;
  for (const Enum each : ToList<ToEnum<Enum>>(input)) set.Add(each);
  return set;
}

template <auto kConvert>
auto ToOptional(const Input& input) {
  return input.value.IsNull() ? std::nullopt : std::optional(kConvert(input));
}

// An Error with `code` and `errno`, as Node's own calls throw.
Napi::Error FromFailure(Napi::Env env, const std::system_error& failure);
Napi::Value FromBytes(Napi::Env env, std::string_view bytes);
Napi::Value FromRaw(Napi::Env env, std::string_view bytes);

template <class Texts>
Napi::Array FromRawList(Napi::Env env, const Texts& texts) {
  Napi::Array list = Napi::Array::New(env);
  uint32_t at = 0;
  for (const auto& text : texts) list[at++] = FromRaw(env, text);
  return list;
}

// Adds a function to `object` that takes one argument for each converter, and calls `body` with
// the environment and their results. A failed system call becomes an Error with a `code`.
template <auto... kConverters, class Body>
void Export(Napi::Object object, const char* name, Body body) {
  object[name] = Napi::Function::New(object.Env(), [name, body](const Napi::CallbackInfo& call) {
    if (call.Length() != sizeof...(kConverters)) {
      throw Napi::TypeError::New(
          call.Env(),
          std::string(name) + " takes " + std::to_string(sizeof...(kConverters)) + " arguments");
    }
    [[maybe_unused]] auto next = [&, at = 0U]() mutable {
      const uint32_t index = at++;
      return Input(call[index], nullptr, name, index);
    };
    try {
      // The braces make the order of evaluation that of the arguments.
      return std::apply(body, std::tuple{call.Env(), kConverters(next())...});
    } catch (const std::system_error& failure) {
      throw FromFailure(call.Env(), failure);
    }
  });
}

}  // namespace fangate
