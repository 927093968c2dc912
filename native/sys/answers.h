// Writes the answers to permission events, one by one or together.
//
// Each answer wakes all who sleep in its group. Between two calls of ours they take the processor
// and go back to sleep, so beside thousands of them an answer costs milliseconds. Within one call
// they are woken once.
#pragma once

#include <vector>

#include "sys/fanotify.h"

namespace fangate {

class Answers {
 public:
  Answers() = default;
  Answers(const Answers&) = delete;
  ~Answers() { Flush(); }

  // While this is on, answers wait for Flush, and each keeps its event's descriptor open.
  void Gather(bool on) { gathering_ = on; }
  size_t gathered() const { return responses_.size(); }

  // These return how many answers could not be written.
  size_t Give(Event& event, bool allow);
  size_t Flush();

 private:
  bool gathering_ = false;
  int group_ = -1;
  std::vector<fanotify_response> responses_;
  std::vector<std::shared_ptr<OpenFile>> files_;
};

}  // namespace fangate
