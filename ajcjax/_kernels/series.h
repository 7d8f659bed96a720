// The series of uniformisation and its gradient; `_sweep/exponential.py` derives both.
//
// Rates and vectors come as jets: 2^k parts, of which part c is the derivative along the directions
// whose bits c has. A product's part c is the sum over the ways to share those bits out.
#pragma once

#include <cmath>

#include "slices.h"

namespace ajcjax {

template <class Visit>
void each_sharing(int bits, Visit visit) {
  for (int own = 0; own <= bits; ++own) {
    if ((own & bits) == own) visit(own, bits ^ own);
  }
}

// The Poisson weights of up to `last` jumps. They sum to 1, which keeps the mass.
inline std::vector<double> poisson_weights(double mean, int last) {
  std::vector<double> weights(last + 1, 1);
  const int mode = int(std::min<double>(last, mean));
  for (int n = mode; n < last; ++n) weights[n + 1] = weights[n] * mean / (n + 1);
  for (int n = mode; n > 0; --n) weights[n - 1] = weights[n] * n / mean;
  double total = 0;
  for (const double weight : weights) total += weight;
  for (double& weight : weights) weight /= total;
  return weights;
}

template <class T>
class Series {
  using V = Lanes<T, kChunk>;

 public:
  // `rates` has `slots` numbers for each part.
  Series(const SlicedGraph& graph, int parts, const T* rates, Index slots, T mean, int last,
         const Threads& threads, const std::function<bool()>& is_stopped)
      : graph_(graph),
        parts_(parts),
        stride_(Index(graph.chunks + 2) * kChunk),
        rates_(rates),
        slots_(slots),
        mean_(mean),
        last_(last),
        weights_(poisson_weights(mean, last)),
        threads_(threads),
        is_stopped_(is_stopped) {}

  // Both arrays have the axes (parts, vectors, states).
  void value(bool is_mass, int vectors, const T* starts, T* results) const {
    const Chain chain = jump_chain(is_mass);
    const Jet start = new_jet(), totals[2] = {new_jet(), new_jet()};
    std::vector<Step> steps;
    for (int n = last_; n >= 0; --n) steps.push_back(horner_step(chain, n, start, totals));
    for (int vector = 0; vector < vectors; ++vector) {
      read(starts, vector, vectors, start);
      take(steps, nullptr);
      write(totals[0], vector, vectors, results);
    }
  }

  void gradient(bool is_mass, int vectors, const T* starts, const T* cotangents, T* by_starts,
                T* by_rates) const {
    Chain chains[2];
    threads_.each(2, slots_, [&](Index k) { chains[k] = jump_chain(is_mass == (k == 0)); });
    const Jet cotangent = new_jet(), adjoints[2] = {new_jet(), new_jet()};
    // The powers that start a block are kept. Each other one, once used, makes room for one of the
    // block before, so the blocks fill their places in alternate directions.
    const int block = int(std::sqrt(last_)) + 1, blocks = std::max(last_ - 1, 0) / block + 1;
    std::vector<Jet> store(blocks + block - 1);
    for (Jet& jet : store) jet = new_jet();
    const auto power = [&](int n) {
      const int place = n / block % 2 ? block - n % block : n % block;
      return store[n % block ? blocks - 1 + place : n / block].data();
    };
    const auto passing = [&](int n) {
      return n % block && n / block < blocks - 1 ? adjoints[n % 2].data() : power(n);
    };
    std::vector<Step> steps;
    for (int n = 1; n < last_; ++n) steps.push_back({&chains[0], passing(n - 1), passing(n)});
    steps.push_back(horner_step(chains[1], last_, cotangent, adjoints));
    for (int n = blocks * block - 1; n >= 0; --n) {
      if (n < last_) {
        Step& step = steps.emplace_back(horner_step(chains[1], n, cotangent, adjoints));
        step.mass = is_mass ? power(n) : step.from;
        step.function = is_mass ? step.from : power(n);
      }
      if (const int next = n - 2 * (n % block); next < n && n > block) {
        steps.push_back({&chains[0], power(next - 1), power(next)});
      }
    }
    const Index count = slice_count(graph_.by_source);
    const Buffer<V> sums(parts_ * count, T(0));
    for (int vector = 0; vector < vectors; ++vector) {
      read(starts, vector, vectors, store[0]);
      read(cotangents, vector, vectors, cotangent);
      take(steps, sums.data());
      write(adjoints[0], vector, vectors, by_starts);
    }
    std::fill_n(by_rates, parts_ * slots_, T(0));
    for (int part = 0; part < parts_; ++part) {
      for (Index lane = 0; lane < count * kChunk; ++lane) {
        if (const int slot = graph_.by_source.slots[lane]; slot >= 0) {
          by_rates[part * slots_ + slot] =
              sums[part * count + lane / kChunk][lane % kChunk] / mean_;
        }
      }
    }
  }

 private:
  // Each part has a chunk of zeros on either side, into which slices may reach.
  struct Jet {
    Buffer<T> numbers;
    T* data() const { return numbers.data() + kChunk; }
  };

  // I + Q / mean, or its transpose.
  struct Chain {
    const Slices* slices;
    Buffer<V> jumps;
    Jet stays;
  };

  // to = chain from + weight term. With a mass and a function, it also adds to the gradient.
  struct Step {
    const Chain* chain;
    const T* from;  // or null
    T* to;
    const T* term = nullptr;
    T weight = 0;
    const T *mass = nullptr, *function = nullptr;
  };

  Index slice_count(const Slices& slices) const { return slices.starts[graph_.chunks]; }

  Jet new_jet() const {
    Jet jet{Buffer<T>(parts_ * stride_)};
    for (int part = 0; part < parts_; ++part) {
      std::fill_n(&jet.numbers[part * stride_], kChunk, T(0));
      std::fill_n(&jet.numbers[(part + 1) * stride_ - 2 * Index(kChunk)], 2 * kChunk, T(0));
    }
    return jet;
  }

  void read(const T* array, int vector, int vectors, const Jet& jet) const {
    for (Index part = 0, size = graph_.states; part < parts_; ++part) {
      std::copy_n(array + (part * vectors + vector) * size, size, jet.data() + part * stride_);
    }
  }

  void write(const Jet& jet, int vector, int vectors, T* array) const {
    for (Index part = 0, size = graph_.states; part < parts_; ++part) {
      std::copy_n(jet.data() + part * stride_, size, array + (part * vectors + vector) * size);
    }
  }

  Chain jump_chain(bool is_mass) const {
    const Slices& slices = is_mass ? graph_.by_target : graph_.by_source;
    const Index count = slice_count(slices);
    Chain chain{&slices, Buffer<V>(parts_ * count), {Buffer<T>(parts_ * stride_, T(0))}};
    for (int part = 0; part < parts_; ++part) {
      const T* rates = rates_ + part * slots_;
      T* exits = chain.stays.data() + part * stride_;
      for (Index chunk = 0; chunk < graph_.chunks; ++chunk) {
        for (Index slice = slices.starts[chunk]; slice < slices.starts[chunk + 1]; ++slice) {
          T lanes[kChunk], *sources = exits + (is_mass ? slices.columns[slice] : chunk * kChunk);
          for (int lane = 0; lane < kChunk; ++lane) {
            const int slot = slices.slots[slice * kChunk + lane];
            sources[lane] += lanes[lane] = slot < 0 ? 0 : rates[slot];
          }
          chain.jumps[part * count + slice] = load<V>(lanes) / mean_;
        }
      }
      for (int i = 0; i < graph_.states; ++i) {
        exits[i] = (part ? -exits[i] : std::max<T>(mean_ - exits[i], 0)) / mean_;
      }
    }
    return chain;
  }

  // The totals alternate, and that of n = 0 ends in the first.
  Step horner_step(const Chain& chain, int n, const Jet& term, const Jet* totals) const {
    const T* from = n < last_ ? totals[(n + 1) % 2].data() : nullptr;
    return {&chain, from, totals[n % 2].data(), term.data(), T(weights_[n])};
  }

  void take(const std::vector<Step>& steps, V* sums) const {
    const Index numbers = (sums ? 3 : 1) * slice_count(graph_.by_source) * kChunk + 4 * stride_;
    in_waves(Index(steps.size()), graph_.levels, parts_ * numbers * sizeof(T), threads_,
             is_stopped_, [&](Index index, int level) {
               const Step& step = steps[index];
               graph_.each_tile(level, [&](int first, int end) {
                 for (int part = 0; part < parts_; ++part) {
                   multiply(step, part, first, end);
                   if (step.mass) add_sensitivities(step, part, first, end, sums);
                 }
               });
             });
  }

  void multiply(const Step& step, int part, int first, int end) const {
    const Chain& chain = *step.chain;
    const auto [starts, columns, slots] = *chain.slices;
    T* to = step.to + part * stride_;
    const T* term = step.term ? step.term + part * stride_ : nullptr;
    V weight = step.weight;
    if (!step.from) {
      for (int i = first * kChunk; i < end * kChunk; i += kChunk) {
        store(weight * load<V>(term + i), to + i);
      }
      return;
    }
    each_sharing(part, [&, starts = starts, columns = columns](int own, int other) {
      const V* jumps = &chain.jumps[own * slice_count(*chain.slices)];
      const T *stays = chain.stays.data() + own * stride_, *from = step.from + other * stride_;
      for (int chunk = first, slice = starts[first]; chunk < end; ++chunk) {
        const int i = chunk * kChunk;
        V total = load<V>(stays + i) * load<V>(from + i);
        if (term) total += weight * load<V>(term + i);
        for (const int after = starts[chunk + 1]; slice < after; ++slice) {
          total += jumps[slice] * load<V>(from + columns[slice]);
        }
        store(total, to + i);
      }
      term = to, weight = T(1);
    });
  }

  // p_i (u_j - u_i) for each edge.
  void add_sensitivities(const Step& step, int part, int first, int end, V* sums) const {
    const std::int32_t *starts = graph_.by_source.starts, *columns = graph_.by_source.columns;
    sums += part * slice_count(graph_.by_source);
    each_sharing(part, [&](int own, int other) {
      const T *mass = step.mass + own * stride_, *function = step.function + other * stride_;
      for (int chunk = first, slice = starts[first]; chunk < end; ++chunk) {
        const int i = chunk * kChunk;
        const V weight = load<V>(mass + i), here = load<V>(function + i);
        for (const int after = starts[chunk + 1]; slice < after; ++slice) {
          sums[slice] += weight * (load<V>(function + columns[slice]) - here);
        }
      }
    });
  }

  const SlicedGraph& graph_;
  int parts_;
  Index stride_;
  const T* rates_;
  Index slots_;
  T mean_;
  int last_;
  std::vector<double> weights_;
  const Threads& threads_;
  const std::function<bool()>& is_stopped_;
};

}  // namespace ajcjax
