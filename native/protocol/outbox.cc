#include "protocol/outbox.h"

#include "sys/sockets.h"

namespace fangate {

bool Outbox::Send(const Message& message, Worth worth, std::shared_ptr<const Fd> file) {
  // Files that wait here without a scan are outside the descriptor budget, so they must be few.
  constexpr size_t kLettersThatMayKeepFiles = 8;
  if (backlog_bytes_ > worth) return false;
  if (worth != kEssential && backlog_.size() >= kLettersThatMayKeepFiles) file.reset();
  backlog_.push_back({Encode(message), std::move(file)});
  backlog_bytes_ += backlog_.back().text.size();
  if (backlog_.size() == 1) Flush();
  return true;
}

void Outbox::SendWanted(const WantedMessage& wanted) {
  if (!Send(wanted, kDetection)) SendOverflow(wanted.cause != Cause::kWritten);
}

void Outbox::SendOverflow(bool opens) {
  if (letters_until_overflow_sent_ > 0 && (overflow_has_opens_ || !opens)) return;
  Send(OverflowMessage{opens});
  overflow_has_opens_ = opens;
  letters_until_overflow_sent_ = backlog_.size();
}

void Outbox::Flush() {
  while (!backlog_.empty()) {
    const Letter& letter = backlog_.front();
    if (fangate::Send(socket_, letter.text, letter.file ? letter.file->get() : -1) < 0) return;
    backlog_bytes_ -= letter.text.size();
    if (letters_until_overflow_sent_ > 0) letters_until_overflow_sent_--;
    backlog_.pop_front();
  }
}

}  // namespace fangate
