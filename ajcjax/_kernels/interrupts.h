// Ctrl-C during a compiled program. Python only notes a signal, and acts when the program has
// ended. So we count the signals on their way to Python, and fail the programs that were running.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <csignal>
#include <cstdint>
#include <mutex>

namespace ajcjax {

// From `library.py`, so that one build serves every Python. None of it runs bytecode, which would
// raise the KeyboardInterrupt here.
struct Python {
  int (*is_initialized)();
  int (*lock)();
  void (*unlock)(int);
  void* (*call)(void*, const char*, ...);
  void (*release)(void*);
  void* getsignal;
  void* default_int_handler;

  // A user's own handler may want the solve to finish.
  [[nodiscard]] bool interrupts_on(int number) const {
    if (is_initialized() == 0) return true;
    const int state = lock();
    void* handler = call(getsignal, "i", number);
    release(handler);
    unlock(state);
    return handler == default_int_handler;
  }
};

class Interrupts {
 public:
  static void connect(const Python& python) { python_ = python; }

  // Whether an interrupt has come since this run of a program first asked.
  static bool stop(std::int64_t run) {
    return count_at_start(run) != count_ && python_.interrupts_on(latest_);
  }

 private:
  struct Run {
    std::int64_t id;
    unsigned count;
  };
  using Handler = void (*)(int);
  static constexpr std::array<int, 3> kSignals{SIGINT, SIGTERM, SIGHUP};

  static unsigned count_at_start(std::int64_t id) {
    const std::scoped_lock guard(mutex_);
    for (std::size_t age = 1; age <= std::min(seen_, runs_.size()); ++age) {
      if (const Run& run = runs_[(seen_ - age) % runs_.size()]; run.id == id) return run.count;
    }
    listen();
    return (runs_[seen_++ % runs_.size()] = {id, count_}).count;
  }

  // Anew for each run, as a notebook puts Python's handler back for each cell. A handler that came
  // later is left alone: it may call ours.
  static void listen() {
    for (const int number : kSignals) {
      struct sigaction action{};
      if (sigaction(number, nullptr, &action) != 0 || (action.sa_flags & SA_SIGINFO) != 0) continue;
      if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) continue;
      if (next_[number] == nullptr) next_[number] = action.sa_handler;
      if (action.sa_handler != next_[number]) continue;
      action.sa_handler = pass_on;
      sigaction(number, &action, nullptr);
    }
  }

  static void pass_on(int number) {
    next_[number].load()(number);
    latest_ = number;
    ++count_;
  }

  static inline Python python_;
  static inline std::array<std::atomic<Handler>, SIGTERM + 1> next_;
  static inline std::atomic<unsigned> count_;
  static inline std::atomic<int> latest_;
  static inline std::mutex mutex_;
  static inline std::array<Run, 32> runs_;  // the latest, in a ring
  static inline std::size_t seen_;
};

}  // namespace ajcjax
