// Somebody's use of a watched file.
#pragma once

#include "scope/rules.h"
#include "sys/fanotify.h"
#include "sys/file.h"
#include "sys/process.h"

namespace fangate {

// It can outlive its answer: a verdict that comes later is still reported against it.
struct Request {
  Event event;
  Access access = Access::kOpen;
  FileState file;
  std::string path;
  Treatment treatment;
  Opener opener;
  std::string judged_at{};  // The path that `treatment` is for, if the file has left it.
  bool spared = false;      // It may never have been there, and so is not quarantined.
  uint64_t device = 0;  // Of its filesystem. A gate's requests alone have this and the next two.
  bool placed = true;   // `path` is in our own view.
  bool read_write = false;
  bool heard = false;    // By a listener, which has yet to count it.
  bool copied = false;   // Its event's file is a copy in memory.
  bool hashing = false;  // It is oversize, and may yet turn out to be listed.
  bool swept = false;
  bool denied = false;
  bool fell_back = false;
  bool timed_out = false;
};

}  // namespace fangate
