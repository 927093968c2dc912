// The patterns of exclude.paths.
#pragma once

#include <string_view>

namespace fangate {

// Whether the pattern matches the path or a directory above it. `*` and `?` stay within one
// component, `**` crosses them, and `**/` also matches no component at all. The time is bounded by
// the product of the two lengths, whatever a user calls a file.
bool MatchGlob(std::string_view pattern, std::string_view path);

}  // namespace fangate
