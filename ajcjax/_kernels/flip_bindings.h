// What XLA calls to flip spins; `attempt_flips` in `calls.py` is the other side. Every array has
// the axes of any batches in front. The results are the last four arguments, changed in place.
#pragma once

#include "flips.h"
#include "members.h"

namespace ajcjax::flips {

enum Argument : std::uint8_t {
  kStarts,
  kNeighbours,
  kWeights,
  kCounts,
  kSites,
  kBetas,
  kBits,
  kBasis
};
enum Result : std::uint8_t { kSpins, kEnergy, kMoments, kBiasScores };

// One of the equal pieces of an array, or null if it is empty.
template <class T>
T* piece(const ffi::AnyBuffer& array, Index index, Index pieces) {
  const Index size = Index(array.element_count()) / pieces;
  return size ? static_cast<T*>(array.untyped_data()) + index * size : nullptr;
}

template <class T>
void run_groups(const ffi::RemainingArgs& arguments, const ffi::RemainingRets& results,
                double metropolis_chance, const Threads& threads) {
  const auto in = [&](Argument which) { return *arguments.get<ffi::AnyBuffer>(which); };
  const auto out = [&](Result which) { return **results.get<ffi::AnyBuffer>(which); };
  const auto last_axis = [](const ffi::AnyBuffer& array) { return array.dimensions().back(); };
  const Index groups = Index(in(kCounts).element_count()), per_member = last_axis(in(kCounts));
  const Index members = groups / per_member, slots = last_axis(in(kNeighbours));
  const Index lanes = last_axis(out(kSpins)), length = last_axis(in(kSites));
  threads.each(groups, length * lanes * slots / last_axis(in(kStarts)), [&](Index group) {
    const Index member = group / per_member;
    const T* weights = piece<T>(in(kWeights), member, members);
    const Flips<T> flips{piece<std::int32_t>(in(kStarts), member, members),
                         piece<std::int32_t>(in(kNeighbours), member, members),
                         piece<std::int32_t>(in(kSites), group, groups),
                         weights,
                         weights + slots,
                         piece<T>(in(kBetas), group, groups),
                         piece<T>(in(kBasis), group, groups),
                         piece<std::uint32_t>(in(kBits), group, groups),
                         *piece<std::int32_t>(in(kCounts), group, groups),
                         int(last_axis(in(kBasis))),
                         T(metropolis_chance),
                         piece<T>(out(kSpins), group, groups),
                         piece<T>(out(kEnergy), group, groups),
                         piece<T>(out(kMoments), group, groups),
                         piece<T>(out(kBiasScores), group, groups)};
    attempt_flips(flips, lanes);
  });
}

inline ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                      ffi::RemainingRets results, double metropolis_chance) {
  const bool is_single = arguments.get<ffi::AnyBuffer>(kWeights)->element_type() == ffi::F32;
  (is_single ? run_groups<float> : run_groups<double>)(arguments, results, metropolis_chance,
                                                       threads_of(pool));
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(
    kHandler, run,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attr<double>(
        "metropolis_chance"));

}  // namespace ajcjax::flips
