// Faults that tests switch on, to show that they notice. Only the test build has them: there
// FANGATE_FAULT names one, and test/native/faults.cc reads it. Elsewhere they compile to nothing.
#pragma once

namespace fangate {

enum class Fault {
  kIgnoreWriters,
  kIgnoreStamps,
  kStallGate,
  kIgnoreCloses,
  kKeepDirectoryMarks,
  kNoTreeGroup,
  kNoTargetHandles
};

#ifdef FANGATE_TEST_BUILD
bool IsInjected(Fault fault);
#else
constexpr bool IsInjected(Fault) { return false; }
#endif

}  // namespace fangate
