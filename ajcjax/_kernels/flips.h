// Attempts to flip spins, with a lane for each path of a group. `attempts.py` in the sampler of
// spins does the same in plain JAX, and says what each array holds.
#pragma once

#include "lanes.h"

namespace ajcjax {

// The arrays of one group.
template <class T>
struct Flips {
  const std::int32_t *starts, *neighbours, *sites;
  const T *coarse, *fine, *betas, *basis;
  const std::uint32_t* bits;
  int count, num_moments;
  T metropolis_chance;  // of a flip downhill; 0 for Glauber's rule
  T *spins, *energy, *moments, *bias_scores;
};

template <class T, int Width>
class FlipLoop {
  using V = Lanes<T, Width>;
  using Register = typename V::Register;
  static constexpr int kLanes = V::kInRegister;
  static constexpr bool kIsSingle = sizeof(T) == 4;
  typedef std::uint32_t Words __attribute__((vector_size(kLanes * 4)));
  typedef std::int32_t SignedWords __attribute__((vector_size(kLanes * 4)));
  typedef std::conditional_t<kIsSingle, std::uint32_t, std::uint64_t> Bits
      __attribute__((vector_size(sizeof(Register))));

  static Register uniform(Words x) {
    x = (x ^ (x >> 16)) * 0x85EBCA6BU;
    x = (x ^ (x >> 13)) * 0xC2B2AE35U;
    return (__builtin_convertvector(SignedWords(x >> 1), Register) + T(0.5)) * T(0x1p-31);
  }

  // exp(-x) for x from 0, to below the spacing of the random numbers or the rounding of a float.
  static Register decay(Register x) {
    constexpr int kMantissa = kIsSingle ? 23 : 52, kDegree = kIsSingle ? 6 : 9;
    constexpr T kRounder = T(1.5) * T(std::uint64_t(1) << kMantissa), kLargest = 60;
    const Register shifted = kRounder - x * T(1.4426950408889634);
    const Register rest = (kRounder - shifted) * T(0.6931471805599453) - x;
    Register sum = Register{} + 1;  // Horner's scheme, times the factorial of the degree
    T coefficient = 1;
#pragma GCC unroll 9
    for (int order = kDegree; order > 0; --order) sum = sum * rest + (coefficient *= order);
    sum *= 1 / coefficient;
    return x < kLargest ? Register(Bits(sum) + (Bits(shifted) << kMantissa)) : Register{};
  }

  // The chance of a flip, and the factor of `chance - is_flipped` in its score.
  static std::pair<Register, Register> chance(Register rise, T beta, T metropolis_chance) {
    const Register zero{}, one = zero + 1;
    if (metropolis_chance == 0) {
      const Register odds = decay(beta * (rise > 0 ? rise : -rise));
      return {(rise > 0 ? odds : one) / (1 + odds), one};
    }
    const Register result = metropolis_chance * decay(beta * (rise > 0 ? rise : zero));
    return {result, (rise > 0 ? one : (rise < 0 ? zero : one / 2)) / (1 - result)};
  }

 public:
  [[gnu::flatten]] static void run(const Flips<T>& group) {
    const Flips<T> own = group;  // which the stores below cannot be taken to change
    const auto at = [](T* array, Index row) { return array + row * Width; };
    Words salt[V::kParts] = {};
    for (int lane = 0; lane < Width; ++lane) {
      salt[lane / kLanes][lane % kLanes] = lane * 0x9E3779B9U;
    }
    V coarse_energy = load<V>(own.energy), fine_energy = load<V>(at(own.energy, 1));
    for (Index k = 0; k < own.count; ++k) {
      const int site = own.sites[k], first = own.starts[site], last = own.starts[site + 1];
      V coarse = T(0), fine = T(0), flipped, score;
      for (int slot = first; slot < last; ++slot) {
        const V other = load<V>(at(own.spins, own.neighbours[slot]));
        coarse += other * own.coarse[slot];
        fine += other * own.fine[slot];
      }
      const V spin = load<V>(at(own.spins, site)), change = spin * T(-2);
      const V rise = change * (coarse + fine);
#pragma GCC unroll 4
      for (int part = 0; part < V::kParts; ++part) {
        const auto [p, factor] = chance(rise.part[part], own.betas[k], own.metropolis_chance);
        flipped.part[part] = uniform(salt[part] + own.bits[k]) < p ? Register{} + 1 : Register{};
        score.part[part] = factor * (p - flipped.part[part]);
      }
      const V step = flipped * change;
      store(spin + step, at(own.spins, site));
      coarse_energy += step * coarse;
      fine_energy += step * fine;
      for (int m = 0; m < own.num_moments; ++m) {
        T* sum = at(own.moments, m);
        store(load<V>(sum) + score * rise * own.basis[k * own.num_moments + m], sum);
      }
      for (int slot = first; own.bias_scores && slot < last; ++slot) {
        const V other = load<V>(at(own.spins, own.neighbours[slot]));
        T* sum = at(own.bias_scores, slot);
        store(load<V>(sum) + score * change * own.betas[k] * other, sum);
      }
    }
    store(coarse_energy, own.energy);
    store(fine_energy, at(own.energy, 1));
  }
};

// `lanes` is a power of two, up to 32.
template <class T, int Width = 32>
void attempt_flips(const Flips<T>& group, Index lanes) {
  if constexpr (Width > 1) {
    if (lanes < Width) return attempt_flips<T, Width / 2>(group, lanes);
  }
  FlipLoop<T, Width>::run(group);
}

}  // namespace ajcjax
