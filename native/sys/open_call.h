// Finds the file that a waiting thread is opening from its system call, where no event tells.
#pragma once

#include "sys/fd.h"

namespace fangate {

// With O_PATH, or empty if that cannot be told. The name is read from the opener's memory and
// looked up again, so a hostile opener can have it lead elsewhere by now.
Fd FileBeingOpenedBy(pid_t thread, Clock::duration patience);

}  // namespace fangate
