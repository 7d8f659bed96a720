// Short vectors with a lane for each node of a cell.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <functional>
#include <type_traits>
#include <utility>

namespace ajcjax {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64;
#elif defined(__AVX__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

template <class T, int Width>
struct Lanes {
  using Scalar = T;
  static constexpr int kWidth = Width;
  // Compilers make scalar code of vectors that are wider than a register.
  static constexpr int kInRegister = std::min<int>(Width, kRegisterBytes / sizeof(T));
  static constexpr int kParts = Width / kInRegister;
  typedef T Register __attribute__((vector_size(kInRegister * sizeof(T))));

  Register part[kParts];

  Lanes() = default;
  Lanes(T value) {
    for (Register& own : part) own = value - Register{};
  }

  T operator[](int lane) const { return reinterpret_cast<const T*>(part)[lane]; }

  template <class Function>
  static Lanes each(const Lanes& a, const Lanes& b, Function function) {
    Lanes result;
    for (int k = 0; k < kParts; ++k) result.part[k] = function(a.part[k], b.part[k]);
    return result;
  }

  friend Lanes operator+(const Lanes& a, const Lanes& b) { return each(a, b, std::plus<>()); }
  friend Lanes operator-(const Lanes& a, const Lanes& b) { return each(a, b, std::minus<>()); }
  friend Lanes operator*(const Lanes& a, const Lanes& b) { return each(a, b, std::multiplies<>()); }
  friend Lanes operator/(const Lanes& a, const Lanes& b) { return each(a, b, std::divides<>()); }
  Lanes operator-() const { return T(0) - *this; }
  Lanes& operator+=(const Lanes& other) { return *this = *this + other; }
  Lanes& operator-=(const Lanes& other) { return *this = *this - other; }

  friend Lanes max(const Lanes& a, const Lanes& b) {
    return each(a, b, [](Register x, Register y) { return x > y ? x : y; });
  }
  friend Lanes abs(const Lanes& a) { return max(a, -a); }
  friend Lanes positive_or_one(const Lanes& a) {
    return each(a, T(1), [](Register x, Register one) { return x > 0 ? x : one; });
  }

  // Lane k takes the value of lane k ^ Step.
  template <int Step>
  Lanes exchanged() const {
    Lanes result;
    for (int k = 0; k < kParts; ++k) {
      result.part[k] = shuffled<Step % kInRegister>(part[k ^ (Step / kInRegister)],
                                                    std::make_index_sequence<kInRegister>());
    }
    return result;
  }

  // The maximum of all lanes, in each.
  template <int Step = Width / 2>
  Lanes largest() const {
    if constexpr (Step == 0) {
      return *this;
    } else {
      return max(*this, exchanged<Step>()).template largest<Step / 2>();
    }
  }

  T sum() const {
    T total = 0;
    for (int lane = 0; lane < Width; ++lane) total += (*this)[lane];
    return total;
  }

 private:
  template <int Step, std::size_t... Lane>
  static Register shuffled(Register x, std::index_sequence<Lane...> /*lanes*/) {
    return Register{x[Lane ^ Step]...};
  }
};

inline float positive_or_one(float x) { return x > 0 ? x : 1; }
inline double positive_or_one(double x) { return x > 0 ? x : 1; }

// A scalar or lanes at any address. Arrays that keep fewer numbers than lanes for each entry are
// written in ascending order, and read past each entry into lanes whose vectors hold zero.
template <class Entry, class T>
Entry load(const T* from) {
  if constexpr (std::is_same_v<Entry, T>) {
    return *from;
  } else {
    Entry entry;
    for (int k = 0; k < Entry::kParts; ++k) {
      std::memcpy(&entry.part[k], from + k * Entry::kInRegister, sizeof(entry.part[k]));
    }
    return entry;
  }
}

template <class Entry, class T>
void store(const Entry& entry, T* to) {
  if constexpr (std::is_same_v<Entry, T>) {
    *to = entry;
  } else {
    for (int k = 0; k < Entry::kParts; ++k) {
      std::memcpy(to + k * Entry::kInRegister, &entry.part[k], sizeof(entry.part[k]));
    }
  }
}

// One of JAX's arrays, in which the lanes of an entry lie `stride` apart.
template <class T>
struct Strided {
  T* data;
  Index stride;
  int count;

  explicit operator bool() const { return data != nullptr; }

  template <class Entry>
  void read(Index index, Entry& into) const {
    auto* lanes = reinterpret_cast<std::remove_const_t<T>*>(&into);
    for (int lane = 0; lane < count; ++lane) lanes[lane] = data[index + lane * stride];
  }

  template <class Entry>
  void write(Index index, const Entry& from) const {
    const T* lanes = reinterpret_cast<const T*>(&from);
    for (int lane = 0; lane < count; ++lane) data[index + lane * stride] = lanes[lane];
  }
};

}  // namespace ajcjax
