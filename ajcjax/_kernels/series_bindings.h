// What XLA calls for uniformisation; `sum_series` in `calls.py` is the other side.
#pragma once

#include "members.h"
#include "series.h"

namespace ajcjax::series {

enum Argument : std::uint8_t { kTable, kMean, kLast, kRates, kStarts, kCotangents };
enum Result : std::uint8_t { kVectors, kByRates };

template <class T>
void run_member(const Member& member, int parts, bool is_mass, const Threads& threads,
                const std::function<bool()>& is_stopped) {
  const SlicedGraph graph(member.in<std::int32_t>(kTable));
  const Series<T> series(graph, parts, member.in<T>(kRates), member.size(kRates) / parts,
                         *member.in<T>(kMean), *member.in<std::int32_t>(kLast), threads,
                         is_stopped);
  const int vectors = int(member.size(kStarts) / parts / graph.states);
  if (const T* cotangents = member.in<T>(kCotangents)) {
    series.gradient(is_mass, vectors, member.in<T>(kStarts), cotangents, member.out<T>(kVectors),
                    member.out<T>(kByRates));
  } else {
    series.value(is_mass, vectors, member.in<T>(kStarts), member.out<T>(kVectors));
  }
}

inline ffi::Error run(ffi::RunId id, ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                      ffi::RemainingRets results, Index parts, bool is_mass) {
  const ffi::AnyBuffer rates = *arguments.get<ffi::AnyBuffer>(kRates);
  const auto work = rates.element_type() == ffi::F32 ? run_member<float> : run_member<double>;
  const std::function<bool()> is_stopped = [id] { return Interrupts::stop(id.run_id); };
  constexpr Index kPasses = 30;  // over the slots, at least
  try {
    each_member(pool, arguments, results, kPasses * rates.dimensions().back(),
                [&](const Member& member, const Threads& threads) {
                  work(member, int(parts), is_mass, threads, is_stopped);
                });
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted,
            "Out of memory in uniformisation. Use a smaller batch, or fewer states."};
  }
  return check_interrupts(id);
}

XLA_FFI_DEFINE_HANDLER(kHandler, run,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::RunId>()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<Index>("parts")
                           .Attr<bool>("is_mass"));

}  // namespace ajcjax::series
