// Solving a cell with the factors of shift - L at each node; `_cell/direct.py` has the method.
#pragma once

#include "cell.h"
#include "elimination.h"

namespace ajcjax {

template <class V, class Entry, class T = typename V::Scalar>
class DirectSolver {
 public:
  static constexpr int kMostIterations = 500, kResponses = 8, kRanges = 8;

  DirectSolver(const Cell<T>& cell, const Tree& tree, T* storage)
      : cell_(cell), tree_(tree), factors_(tree, cell.rates.count, storage) {}

  // `by_recurrence` says whether a sum of the flows would cancel.
  Progress solve(const Task<T>& task, T stiffness, bool by_recurrence) const {
    const int states = tree_.states;
    const Buffer<V> residual = gathered<V>(task.guess, states);
    const Buffer<V> update = shifted_right(task, residual.data(), !by_recurrence);
    factors_.forward(update.data(), cell_.is_mass);
    if (task.flows && by_recurrence) {
      with_item(task, [&](auto item) {
        factors_.template add_flows<decltype(item)>(task.flows, update.data());
      });
    }
    factors_.backward(update.data(), cell_.is_mass);
    if (cell_.nodes > 1) return iterate(task, stiffness, update, residual);
    V check = T(0);
    for (int k = 0; k < states; ++k) {
      task.result.write(tree_.order[k], update[k]);
      check += T(0) * update[k];
    }
    return {check.sum() == 0, 1};
  }

  // Those of the solution that is given as the guess.
  void differences(const Task<T>& task) const {
    const Buffer<V> solution = gathered<V>(task.guess, tree_.states);
    const Buffer<V> right = shifted_right(task, solution.data(), false);
    factors_.forward(right.data(), false);
    with_item(task, [&](auto item) {
      factors_.template differences<decltype(item)>(right.data(), task.result);
    });
  }

 private:
  // A recurrence over the fronts costs as much as a factorisation for each lane, used or not.
  template <class Work>
  static void with_item(const Task<T>& task, Work work) {
    task.result.count == 1 ? work(Entry()) : work(V());
  }

  // (shift - L) U in the order of elimination, if `guess` were the solution U.
  Buffer<V> shifted_right(const Task<T>& task, const V* guess, bool with_flows) const {
    Buffer<V> right, ordered(tree_.states);
    if (cell_.nodes == 1) {  // the guess drops out
      right = right_side(cell_, task, Buffer<V>(tree_.states, T(0)).data(), with_flows);
      for (int k = 0; k < tree_.states; ++k) ordered[k] = right[tree_.order[k]];
      return ordered;
    }
    right = right_side(cell_, task, guess, with_flows);
    for (int k = 0; k < tree_.states; ++k) {
      ordered[k] = right[tree_.order[k]] + cell_.shift * guess[tree_.order[k]];
    }
    return ordered;
  }

  Progress iterate(const Task<T>& task, T stiffness, const Buffer<V>& update,
                   const Buffer<V>& guess) const {
    const int states = tree_.states, nodes = cell_.nodes;
    const Buffer<V> values(states, T(0)), residual(states);
    for (int k = 0; k < states; ++k) residual[k] = -guess[tree_.order[k]];
    // Each range of responses is narrower than the last by the root of 2.
    const T reach = 2 * stiffness / (cell_.shift + 2 * stiffness);
    int range = 0;
    while (range + 1 < kRanges && std::exp2(T(-0.5) * T(range + 1)) >= reach) ++range;

    T size = 0;
    for (int count = 1;; ++count) {
      ErrorNorm<V> norm(task, cell_.is_mass, size);
      for (int k = 0; k < states; ++k) norm.add(residual[k] += update[k], values[k] += update[k]);
      size = norm.size();
      if (!(norm.error() > 1) || count == kMostIterations) {
        for (int k = 0; k < states; ++k) task.result.write(tree_.order[k], values[k]);
        return {norm.error() <= 1, count};
      }
      const Index step = range * kResponses + (count - 1) % kResponses;
      const Mixer<V> correct{cell_.corrections + step * (2 * nodes + 1) * V::kWidth, nodes};
      const T* numbers = correct.next().next().columns;
      const T response = numbers[0], gain = numbers[1];
      for (int k = 0; k < states; ++k) {
        V change = correct(residual[k]);
        if (cell_.holding) {
          const T holding = cell_.holding[tree_.order[k]];
          change += holding / (1 + gain * holding) * correct.next()(residual[k]);
        }
        residual[k] = response * change;
        update[k] = -cell_.shift * change;
      }
      factors_.forward(update.data(), cell_.is_mass);
      factors_.backward(update.data(), cell_.is_mass);
    }
  }

  const Cell<T>& cell_;
  const Tree& tree_;
  Factors<Entry, T> factors_;
};

}  // namespace ajcjax
