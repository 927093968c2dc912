// The one way to close in the background. The last close of a deleted file frees its blocks,
// which takes seconds for a large one, and on a frozen filesystem may wait for the thaw. The last
// close on a lazily unmounted filesystem writes all of it back. On FUSE and NFS every close can
// wait for the server.
#pragma once

#include <semaphore.h>

#include <deque>
#include <mutex>

#include "protocol/counters.h"
#include "sys/open_file.h"

namespace fangate {

// Its threads share the JavaScript thread's table, which holds no gate, so they can be stuck
// without keeping any opener waiting. It adds threads while some are, so that one slow close does
// not hold up the rest. At its limit, further closes wait their turn.
class Closer {
 public:
  // Two, so that a file server that stops cannot take the threads that the lanes need. Each is
  // made by the first call, which must be on the JavaScript thread, and is never destroyed.
  static Closer& ForLanes();
  static Closer& ForJavaScript();

  // For the JavaScript thread.
  void Close(Fd file);

  // A lane's way to it, since a lane has a table of its own.
  class Sender : public FileSink {
   public:
    Sender(Closer& closer, Counters& counters)
        : closer_(closer), counters_(counters), socket_(CopyFromMainTable(closer.sender_.get())) {}

    // Closes the file on the calling thread after all if there is no room.
    void Drop(Fd file) const override;

   private:
    Closer& closer_;
    Counters& counters_;
    Fd socket_;
  };

 private:
  explicit Closer(int max_threads);
  void AddThread();
  Fd Begin();
  void Serve();

  const int max_threads_;
  Fd receiver_;
  Fd sender_;
  // Files in the socket and in `waiting_`. GCC 12's std::counting_semaphore can lose a wake-up.
  sem_t pending_{};
  std::mutex lock_;  // For what follows. No lane takes it.
  std::deque<Fd> waiting_;
  int threads_ = 0;
  int idle_ = 0;
};

}  // namespace fangate
