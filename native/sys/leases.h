// Finds other processes' leases without opening a file, which would break them.
#pragma once

#include <cstdint>
#include <unordered_set>

namespace fangate {

// The devices of the filesystems on which anyone holds a lease or a delegation. Takes milliseconds.
std::unordered_set<uint64_t> LeasedDevices();

}  // namespace fangate
