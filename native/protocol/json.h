// Writes JSON objects, for messages.cc.
#pragma once

#include <concepts>
#include <string>
#include <string_view>

namespace fangate {

class Json {
 public:
  // Each byte becomes the character with its code, so that any file name survives the trip.
  Json& Text(std::string_view key, std::string_view bytes) {
    constexpr std::string_view kHex = "0123456789abcdef";
    Raw(key, "\"");
    for (const unsigned char byte : bytes) {
      if (byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\') {
        members_ += static_cast<char>(byte);
      } else {
        members_ += {'\\', 'u', '0', '0', kHex[byte >> 4U], kHex[byte & 15U]};
      }
    }
    members_ += '"';
    return *this;
  }

  Json& Number(std::string_view key, std::integral auto value) {
    return Raw(key, std::to_string(value));
  }
  Json& Flag(std::string_view key, bool value) { return Raw(key, value ? "true" : "false"); }
  Json& Null(std::string_view key) { return Raw(key, "null"); }
  Json& Object(std::string_view key, const Json& value) { return Raw(key, value.str()); }

  // With no room to spare, since an outbox bounds its backlog by the sizes of its messages.
  std::string str() const {
    std::string text;
    text.reserve(members_.size() + 2);
    text.append("{").append(members_).append("}");
    return text;
  }

 private:
  Json& Raw(std::string_view key, std::string_view value) {
    members_.append(members_.empty() ? "\"" : ",\"").append(key).append("\":").append(value);
    return *this;
  }

  std::string members_;
};

}  // namespace fangate
