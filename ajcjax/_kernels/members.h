// A call from XLA as the members of its batch. Each array is flat, behind the axes of any batches.
// An absent one is empty.
#pragma once

#include "interrupts.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace ajcjax {

namespace ffi = xla::ffi;

// An axis of length 1 is shared by all.
struct Member {
  const ffi::RemainingArgs& arguments;
  const ffi::RemainingRets& results;
  Index number;

  Index size(int which) const { return arguments.get<ffi::AnyBuffer>(which)->dimensions().back(); }

  template <class T>
  T* in(int which) const {
    if (size(which) == 0) return nullptr;
    const ffi::AnyBuffer array = *arguments.get<ffi::AnyBuffer>(which);
    const auto own = array.dimensions(), whole = (*results.get<ffi::AnyBuffer>(0))->dimensions();
    Index offset = 0, stride = own.back(), rest = number;
    for (Index axis = Index(own.size()) - 2; axis >= 0; --axis) {
      offset += rest % whole[axis] % own[axis] * stride;
      rest /= whole[axis];
      stride *= own[axis];
    }
    return static_cast<T*>(array.untyped_data()) + offset;
  }

  template <class T>
  T* out(int which) const {
    const ffi::AnyBuffer array = **results.get<ffi::AnyBuffer>(which);
    return static_cast<T*>(array.untyped_data()) + number * array.dimensions().back();
  }
};

inline Threads threads_of(ffi::ThreadPool& pool) {
  return {pool.num_threads(), [&](std::function<void()> task) { pool.Schedule(std::move(task)); }};
}

// `work(member, threads)`, where each reads about `cost` entries. A batch takes the threads for its
// members, and a single one has them to itself.
template <class Work>
void each_member(ffi::ThreadPool& pool, const ffi::RemainingArgs& arguments,
                 const ffi::RemainingRets& results, Index cost, Work work) {
  const auto shape = (*results.get<ffi::AnyBuffer>(0))->dimensions();
  Index members = 1;
  for (std::size_t axis = 0; axis + 1 < shape.size(); ++axis) members *= shape[axis];
  const Threads threads = threads_of(pool), alone;
  threads.each(members, cost, [&](Index number) {
    work(Member{arguments, results, number}, members == 1 ? threads : alone);
  });
}

inline ffi::Error check_interrupts(ffi::RunId id) {
  if (!Interrupts::stop(id.run_id)) return ffi::Error::Success();
  return {ffi::ErrorCode::kCancelled, "The solve was interrupted."};
}

}  // namespace ajcjax
