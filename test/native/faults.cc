// Reads the fault that a test has asked for.
#include "sys/faults.h"

#include <cstdlib>
#include <string>

#include "protocol/words.h"

namespace fangate {

bool IsInjected(Fault fault) {
  constexpr auto kNames = Names("ignore_writers", "ignore_stamps", "stall_gate", "ignore_closes",
                                "keep_directory_marks", "no_tree_group", "no_target_handles");
  static const std::string chosen = [] {
    const char* name = std::getenv("FANGATE_FAULT");
    return name ? name : "";
  }();
  return chosen == kNames.at(static_cast<size_t>(fault));
}

}  // namespace fangate
