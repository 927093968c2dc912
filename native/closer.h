// Keeps the last close of a deleted file off the gate threads. That close frees the file's blocks,
// which takes seconds for a large one, and on a frozen filesystem waits for the thaw.
#pragma once

#include <memory>
#include <semaphore>

#include "fd.h"

namespace fangate {

// Made on the JavaScript thread, and never destroyed. Its thread shares that thread's table, which
// holds no gate, so it can be stuck without keeping any opener waiting.
class Closer {
 public:
  Closer();

  // One lane's way to it.
  class Chute {
   public:
    explicit Chute(Closer& closer)
        : closer_(closer), socket_(CopyFromMainTable(closer.sender_.get())) {}

    void Drop(Fd file) const;

   private:
    Closer& closer_;
    Fd socket_;
  };

 private:
  Fd receiver_;
  Fd sender_;
  std::counting_semaphore<> dropped_{0};
};

// A file that a lane has open, for as long as an event, a scan or a message needs it.
class OpenFile : public Fd {
 public:
  explicit OpenFile(Fd fd) : Fd(std::move(fd)) {}
  ~OpenFile() {
    if (chute_) chute_->Drop(Fd(Release()));
  }

  void CloseThrough(std::shared_ptr<const Closer::Chute> chute) { chute_ = std::move(chute); }

 private:
  std::shared_ptr<const Closer::Chute> chute_;
};

}  // namespace fangate
