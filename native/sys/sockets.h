// Unix sockets that carry descriptors and credentials, which Node's own cannot. Nothing here waits.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "sys/fd.h"

namespace fangate {

struct Received {
  size_t size = 0;
  Fd fd;
  pid_t sender = 0;
};

// Two connected ends that keep the bounds of messages.
std::pair<Fd, Fd> MakeChannel();

Fd ConnectUnix(const std::string& path);

// Who connected, as the kernel noted it then. The id is 0 outside our PID namespace.
struct Peer {
  pid_t pid;
  uid_t uid;
};
Peer PeerOf(int socket);

// Returns the bytes sent, or -1 if the socket or memory is full. `attached` may be -1.
ssize_t Send(int socket, std::string_view data, int attached);

// Returns nothing if nothing is waiting.
std::optional<Received> Receive(int socket, std::span<char> buffer);

// Returns false if the receiver's queue is full.
bool SendDatagram(const std::string& path, std::string_view data);

}  // namespace fangate
