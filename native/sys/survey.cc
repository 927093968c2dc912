#include "sys/survey.h"

#include <unistd.h>

#include <cerrno>

#include "sys/listing.h"

namespace fangate {

Survey SurveyDirectory(int fd, int64_t from, size_t enough, uint64_t since_ms, bool with_handles) {
  constexpr uint64_t kSecondNs = 1'000'000'000;
  if (from != 0) Check(lseek(fd, from, SEEK_SET), "lseek");
  Listing listing = ListDirectory(fd, enough);
  Survey survey{{}, std::move(listing.directories), listing.ended, lseek(fd, 0, SEEK_CUR)};
  for (std::string& name : listing.files) {
    // Not by its name alone, which may have become a link into a filesystem that hangs.
    const Fd place = Open(LinkTo(fd) + "/" + name, O_PATH | O_NOFOLLOW);
    if (!place && errno == ENOENT) continue;
    const FileState state = place ? CachedStateOf(place.get()) : FileState();
    // Some filesystems keep whole seconds, and FAT counts in twos.
    const uint64_t changed_ns = state.stamp.changed_ns;
    const uint64_t latest_ns = changed_ns + (changed_ns % kSecondNs == 0 ? 2 * kSecondNs : 0);
    if (state.known && (!state.regular || latest_ns / 1'000'000 < since_ms)) continue;
    const bool named = with_handles && place && !state.mount_top;
    survey.files.push_back({std::move(name), state, named ? Handle::Of(place.get()) : Handle()});
  }
  return survey;
}

}  // namespace fangate
