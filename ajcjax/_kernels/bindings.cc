// What XLA calls to solve a cell, and the library's entry points. `calls.py` is the other side.
#include <optional>

#include "cascade.h"
#include "flip_bindings.h"
#include "members.h"
#include "series_bindings.h"

namespace ajcjax {

enum Job : std::uint8_t { kFactorise, kSolve, kDifferences };

struct Settings {
  Index job, layout, states, slots, nodes, vectors, lanes, is_mass;
  double shift, smoother_budget, multilevel_budget;
};

}  // namespace ajcjax

#define MEMBER(name) StructMember<decltype(ajcjax::Settings::name)>(#name)
XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(ajcjax::Settings, MEMBER(job), MEMBER(layout), MEMBER(states),
                                      MEMBER(slots), MEMBER(nodes), MEMBER(vectors), MEMBER(lanes),
                                      MEMBER(is_mass), MEMBER(shift), MEMBER(smoother_budget),
                                      MEMBER(multilevel_budget));

namespace ajcjax {
namespace {

enum Argument : std::uint8_t {
  kLayout,
  kTree,
  kBasis,
  kCorrections,
  kRates,
  kHolding,
  kReach,  // all that `kFactorise` has
  kFactors,
  kIsFactorised,
  kStart,
  kSource,
  kFlows,
  kGuess,
  kCancels,
  kPrecision,
  kFloor
};
enum Result : std::uint8_t {
  kValues,
  kSuccess,
  kIterations,
  kFactorisations,
  kMultilevelSolves,
  kJumps,
  kNewReach
};

template <class T>
Cell<T> cell_of(const Member& member, const Settings& settings) {
  const Layout layout{Layout::Kind(settings.layout), int(settings.states), settings.slots,
                      member.in<std::int32_t>(kLayout)};
  const int matrices = int(member.size(kRates) / settings.slots);
  return {layout,
          int(settings.nodes),
          settings.is_mass != 0,
          T(settings.shift),
          {member.in<T>(kRates), settings.slots, matrices},
          member.in<T>(kHolding),
          member.in<T>(kBasis),
          member.in<T>(kCorrections)};
}

template <class T>
auto tasks_of(const Member& member, const Settings& settings) {
  return [&](int first, int count) {
    const bool is_nodal = settings.nodes > 1;
    const auto lanes = [&](auto* data, Index size, Index nodes_apart) {
      using Array = Strided<std::remove_pointer_t<decltype(data)>>;
      return Array{data ? data + first * size : nullptr, is_nodal ? nodes_apart * size : size,
                   is_nodal ? int(settings.nodes) : count};
    };
    const Index states = settings.states, vectors = settings.vectors;
    return Task<T>{
        lanes(member.in<const T>(kStart), states, 0),
        lanes(member.in<const T>(kSource), states, vectors),
        lanes(member.in<const T>(kFlows), settings.slots, vectors),
        lanes(member.in<const T>(kGuess), states, vectors),
        lanes(member.out<T>(kValues), settings.job == kSolve ? states : settings.slots, vectors),
        *member.in<T>(kPrecision),
        member.in<T>(kFloor)[first]};
  };
}

template <class V, class Entry, class T = typename V::Scalar>
void run_member(const Member& member, const Settings& settings, const Threads& threads) {
  const Cell<T> cell = cell_of<T>(member, settings);
  std::optional<Tree> tree;
  if (member.size(kTree) > 0) tree.emplace(member.in<std::int32_t>(kTree));
  const Choice<T> choice{tree ? &*tree : nullptr,
                         {settings.smoother_budget, settings.multilevel_budget},
                         member.in<T>(kReach)};
  if (settings.job == kFactorise) {
    const Cascade<V, Entry> cascade(cell, choice, nullptr, 0);
    *member.out<bool>(kSuccess) = cascade.starts_direct();
    if (cascade.starts_direct()) cascade.factorise(member.out<T>(kValues));
    return;
  }
  const bool is_factorised = member.size(kFactors) > 0 && *member.in<bool>(kIsFactorised);
  Cascade<V, Entry> cascade(cell, choice, is_factorised ? member.in<T>(kFactors) : nullptr,
                            *member.in<T>(kCancels));
  const int vectors = int(settings.vectors);
  if (settings.job == kDifferences) {
    std::fill_n(member.out<T>(kValues), settings.nodes * vectors * settings.slots, 0);
    cascade.differences(tasks_of<T>(member, settings), vectors, threads);
    return;
  }
  const Report<T> report = cascade.solve(tasks_of<T>(member, settings), vectors, threads);
  *member.out<bool>(kSuccess) = report.converged;
  *member.out<std::int32_t>(kIterations) = report.iterations;
  *member.out<std::int32_t>(kFactorisations) = report.factorisations;
  *member.out<std::int32_t>(kMultilevelSolves) = report.multilevel;
  *member.out<T>(kJumps) = report.jumps;
  std::copy_n(report.reach, 2, member.out<T>(kNewReach));
}

using Runner = void (*)(const Member&, const Settings&, const Threads&);

template <class T>
Runner runner(Index lanes, bool has_one_matrix) {
  const auto pick = [&](auto vector) -> Runner {
    using V = decltype(vector);
    return has_one_matrix ? run_member<V, T> : run_member<V, V>;
  };
  return lanes == 4 ? pick(Lanes<T, 4>()) : lanes == 8 ? pick(Lanes<T, 8>()) : pick(Lanes<T, 16>());
}

ffi::Error run(ffi::RunId id, ffi::ThreadPool pool, ffi::RemainingArgs arguments,
               ffi::RemainingRets results, Settings settings) {
  if (ffi::Error error = check_interrupts(id); error.failure()) return error;
  const ffi::AnyBuffer rates = *arguments.get<ffi::AnyBuffer>(kRates);
  const bool has_one_matrix = rates.dimensions().back() == settings.slots;
  const Runner work = rates.element_type() == ffi::DataType::F32
                          ? runner<float>(settings.lanes, has_one_matrix)
                          : runner<double>(settings.lanes, has_one_matrix);
  constexpr Index kPasses = 30;  // over the slots, in a solve
  try {
    each_member(
        pool, arguments, results, kPasses * settings.slots * settings.vectors,
        [&](const Member& member, const Threads& threads) { work(member, settings, threads); });
  } catch (const std::bad_alloc&) {
    return {
        ffi::ErrorCode::kResourceExhausted,
        "Out of memory in a linear solve. Use a smaller batch, or linear_solver=\"matrix_free\"."};
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(kHandler, run,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::RunId>()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attrs<Settings>());

// Its result is its argument, in place.
XLA_FFI_DEFINE_HANDLER(
    kPoll,
    [](ffi::RunId id, ffi::RemainingArgs, ffi::RemainingRets) { return check_interrupts(id); },
    ffi::Ffi::Bind().Ctx<ffi::RunId>().RemainingArgs().RemainingRets());

}  // namespace
}  // namespace ajcjax

#pragma GCC visibility push(default)

// A name changes with the meaning of any argument, as compiled programs outlive a release.
extern "C" XLA_FFI_Error* ajcjax_cell_v1(XLA_FFI_CallFrame* frame) {
  return ajcjax::kHandler(frame);
}

extern "C" XLA_FFI_Error* ajcjax_flips_v1(XLA_FFI_CallFrame* frame) {
  return ajcjax::flips::kHandler(frame);
}

extern "C" XLA_FFI_Error* ajcjax_series_v1(XLA_FFI_CallFrame* frame) {
  return ajcjax::series::kHandler(frame);
}

extern "C" XLA_FFI_Error* ajcjax_poll_v1(XLA_FFI_CallFrame* frame) { return ajcjax::kPoll(frame); }

extern "C" void ajcjax_connect(const ajcjax::Python* python) {
  ajcjax::Interrupts::connect(*python);
}

// Of the instruction sets that CMakeLists.txt builds for, the widest that this processor has.
extern "C" const char* ajcjax_instruction_set() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq")) return "avx512";
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2";
#endif
  return "generic";
}

#pragma GCC visibility pop
