// The solvers of a cell in turn, from the cheapest on; `_cell/cascade.py` does the same in JAX.
#pragma once

#include <atomic>

#include "direct.h"
#include "iterative.h"
#include "threads.h"

namespace ajcjax {

constexpr int kSmoother = 0, kMultilevel = 1, kDirect = 2;

template <class T>
struct Choice {
  const Tree* tree;   // null if the graph is not to be factorised
  double budgets[2];  // of the two iterations, in products; 0 for one that is not to be used
  const T* reach;     // the stiffness up to which each is worth a try

  bool has(int solver) const { return solver == kDirect ? tree != nullptr : budgets[solver] > 0; }

  bool is_last(int solver) const {
    while (++solver <= kDirect) {
      if (has(solver)) return false;
    }
    return true;
  }

  // The smoother needs about the root of the stiffness in products. Before the cycles, which would
  // share its setup, it may try its luck.
  bool is_worth_a_try(int solver, T stiffness) const {
    const bool is_hopeless = !has(kMultilevel) && stiffness > budgets[solver] * budgets[solver];
    return stiffness < reach[solver] && !is_hopeless;
  }

  int first(T stiffness) const {
    int solver = kSmoother;
    while (!has(solver) || !(is_last(solver) || is_worth_a_try(solver, stiffness))) ++solver;
    return solver;
  }
};

template <class T>
struct Report {
  bool converged = true;
  int iterations = 0, factorisations = 0, multilevel = 0;
  T jumps = 0;  // whose rounding errors reach a derivative
  T reach[2] = {std::numeric_limits<T>::infinity(), std::numeric_limits<T>::infinity()};
};

template <class V, class Entry, class T = typename V::Scalar>
class Cascade {
 public:
  // `factors` are those of this cell, or null. `tasks(first, count)` gives vectors to solve for.
  // Beyond the stiffness `cancels`, entries must not be subtracted.
  using Tasks = std::function<Task<T>(int, int)>;
  Cascade(const Cell<T>& cell, const Choice<T>& choice, T* factors, T cancels)
      : cell_(cell),
        choice_(choice),
        factors_(factors),
        stiffness_(cell.stiffness()),
        cancels_(!(stiffness_ < cancels)) {}

  bool starts_direct() const { return factors_ || choice_.first(stiffness_) == kDirect; }

  void factorise(T* storage) const {
    Factors<Entry, T>(*choice_.tree, cell_.rates.count, storage)
        .factorise(cell_.rates, [&](int state) { return cell_.shift + cell_.leak(state); });
  }

  Report<T> solve(const Tasks& tasks, int vectors, const Threads& threads) {
    Report<T> report;
    const int done = starts_direct() ? 0 : iterate(tasks, vectors, threads, report);
    if (done == vectors) return report;
    std::atomic<int> iterations = 0, failures = 0;
    with_factors(tasks, done, vectors, threads, [&](const auto& direct, const Task<T>& task) {
      const Progress progress = direct.solve(task, stiffness_, cancels_);
      failures += !progress.converged;
      for (int seen = iterations; seen < progress.iterations;) {
        iterations.compare_exchange_weak(seen, progress.iterations);
      }
    });
    report.converged = failures == 0;
    report.iterations += iterations;
    report.factorisations = 1;
    return report;
  }

  void differences(const Tasks& tasks, int vectors, const Threads& threads) {
    if (cancels_ && starts_direct()) {
      with_factors(tasks, 0, vectors, threads,
                   [](const auto& direct, const Task<T>& task) { direct.differences(task); });
      return;
    }
    for (int vector = 0; vector < vectors; ++vector) {
      const Task<T> task = tasks(vector, 1);
      for (int node = 0; node < cell_.nodes; ++node) {
        const T* values = task.guess.data + node * task.guess.stride;
        T* result = task.result.data + node * task.result.stride;
        cell_.layout.each_edge(
            [&](Index slot, int i, int j) { result[slot] = values[j] - values[i]; });
      }
    }
  }

 private:
  // Gives the number of vectors that it has settled.
  int iterate(const Tasks& tasks, int vectors, const Threads& threads, Report<T>& report) const {
    IterativeSolver<V> iterative(cell_, threads);
    int done = 0;
    for (int solver = choice_.first(stiffness_); solver < kDirect && done < vectors; ++solver) {
      if (!choice_.has(solver)) continue;
      if (solver == kMultilevel) iterative.add_coarser_levels();
      const Budget budget{choice_.budgets[solver], choice_.is_last(solver)};
      int most = 0;
      for (; done < vectors; ++done) {
        const Task<T> task = tasks(done, 1);
        const Progress progress = iterative.solve(task, budget);
        most = std::max(most, progress.iterations);
        if (!progress.converged && !budget.is_last) break;
        report.converged &= progress.converged;
        report.jumps = std::max(report.jumps, iterative.jumps(task));
      }
      if (done < vectors || most > 1.5 * budget.products) report.reach[solver] = stiffness_ / 4;
      report.iterations += most;
      report.multilevel = solver == kMultilevel && done == vectors;
    }
    return done;
  }

  template <class Work>
  void with_factors(const Tasks& tasks, int first, int end, const Threads& threads, Work work) {
    const Tree& tree = *choice_.tree;
    Buffer<T> own;
    if (!factors_) {
      own = Buffer<T>(Factors<Entry, T>::storage_size(tree, cell_.rates.count));
      factorise(own.data());
    }
    const DirectSolver<V, Entry> direct(cell_, tree, factors_ ? factors_ : own.data());
    const int together = cell_.nodes == 1 ? V::kWidth : 1;
    threads.each((end - first + together - 1) / together, tree.entries, [&](Index index) {
      const int vector = first + int(index) * together;
      work(direct, tasks(vector, std::min(together, end - vector)));
    });
  }

  const Cell<T>& cell_;
  const Choice<T>& choice_;
  T* factors_;
  T stiffness_;
  bool cancels_;
};

}  // namespace ajcjax
