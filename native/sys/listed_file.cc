#include "sys/listed_file.h"

#include <cstring>

namespace fangate {

std::string ListedState::Pack() const {
  std::string bytes(sizeof(ListedState), '\0');
  std::memcpy(bytes.data(), this, bytes.size());
  return bytes;
}

std::optional<ListedState> ListedState::Unpack(const std::string& bytes) {
  ListedState state;
  if (bytes.size() != sizeof state) return std::nullopt;
  std::memcpy(static_cast<void*>(&state), bytes.data(), sizeof state);
  return state;
}

std::string WithoutWriters(const std::vector<ListedFile>& files) {
  std::string answers;
  for (const ListedFile& file : files) {
    const Fd place = OpenWithoutWaiting(file.path, O_PATH);
    const FileState found = place ? CachedStateOf(place.get()) : FileState();
    const bool same = found.known && found.regular && found.id == file.state.id;
    const Fd open = same ? OpenForScan(place.get()) : Fd();
    answers += open && ProbeWriters(open.get()) == Writers::kNone ? '1' : '0';
  }
  return answers;
}

}  // namespace fangate
