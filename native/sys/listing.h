// Lists a directory a part at a time. Node's own way, where a filesystem does not give the types of
// its entries, asks for them on the JavaScript thread.
#pragma once

#include <string>
#include <vector>

namespace fangate {

struct Listing {
  std::vector<std::string> files;
  std::vector<std::string> directories;
  std::vector<std::string> others;
  bool ended = false;
};

// Goes on from the descriptor's offset, until it has about `enough` names. It may wait for a
// server.
Listing ListDirectory(int fd, size_t enough);

}  // namespace fangate
