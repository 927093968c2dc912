// A file that a lane has open, for as long as an event, a scan or a message needs it.
#pragma once

#include <memory>

#include "sys/fd.h"

namespace fangate {

// Takes files whose close may be slow. See threads/closer.h.
class FileSink {
 public:
  virtual ~FileSink() = default;
  virtual void Drop(Fd file) const = 0;
};

class OpenFile : public Fd {
 public:
  enum class When { kIfDeletedByThen, kAlways };

  explicit OpenFile(Fd fd) : Fd(std::move(fd)) {}
  ~OpenFile();

  void CloseThrough(std::shared_ptr<const FileSink> sink, When when) {
    sink_ = std::move(sink);
    when_ = when;
  }

 private:
  std::shared_ptr<const FileSink> sink_;
  When when_ = When::kAlways;
};

}  // namespace fangate
