// The factorisation of M = diag(leaks + R 1) - R that subtracts nothing, and its uses.
// `_linear/fronts.py` derives them.
#pragma once

#include "fronts.h"

namespace ajcjax {

constexpr int kPanel = 8;  // pivots that pass over a front's table together

// Adds to `row`, from column `from` on, `factor(k)` times row k of `rows`, for `count` of these.
template <int Count = kPanel, class Item, class Factor>
void add_rows(Item* __restrict row, const Item* __restrict rows, Index size, Index from,
              Index count, Factor factor) {
  if constexpr (Count > 0) {
    if (count < Count) return add_rows<Count - 1>(row, rows, size, from, count, factor);
    decltype(factor(0)) factors[Count];
    for (int k = 0; k < Count; ++k) factors[k] = factor(k);
    for (Index j = from; j < size; ++j) {
      Item total = row[j];
      for (int k = 0; k < Count; ++k) total += factors[k] * rows[k * size + j];
      row[j] = total;
    }
  }
}

// Lets the rates of `row` into `Count` pivots from `first` on go on along those pivots' weights.
template <int Count = kPanel, class Entry>
void bypass(Entry* __restrict row, const Entry* __restrict table, Index size, int first,
            int count) {
  if constexpr (Count > 0) {
    if (count < Count) return bypass<Count - 1>(row, table, size, first, count);
    const Entry* weights = table + first * size;
    Entry rates[Count];
    for (int k = 0; k < Count; ++k) {
      rates[k] = row[first + k];
      for (int c = 0; c < k; ++c) rates[k] += rates[c] * weights[c * size + first + k];
      row[first + k] = rates[k];
    }
    add_rows<Count>(row, weights, size, first + Count, Count, [&](int k) { return rates[k]; });
  }
}

// Leaves each pivot's weights right of the diagonal, its inverse on it, and the rates into it
// below.
template <class Entry>
void eliminate(const Front& front, Entry* table) {
  const Index size = front.size;
  for (int first = 0; first < front.pivots; first += kPanel) {
    const int end = std::min(first + kPanel, front.pivots);
    for (int i = first; i < size - 1; ++i) {
      Entry* row = table + i * size;
      bypass(row, table, size, first, std::min(i, end) - first);
      if (i >= end) continue;
      Entry onward = 0;
      for (Index j = i + 1; j < size; ++j) onward += row[j];
      const Entry inverse = Entry(1) / positive_or_one(onward);
      row[i] = inverse;
      for (Index j = i + 1; j < size; ++j) row[j] = row[j] * inverse;
    }
  }
}

// `Entry` is a scalar for one matrix, and lanes for several. Vectors are in the order of
// elimination.
//
// Each pivot has an entry for each later member of its front. In the first half of the storage
// these are its weights. In the second they are the rates into it, and for the ground its inverse.
template <class Entry, class T>
class Factors {
 public:
  static constexpr Index kMargin = 16;  // numbers by which lanes may reach past each half

  static Index storage_size(const Tree& tree, int matrices) {
    return 2 * (tree.entries * matrices + kMargin);
  }

  Factors(const Tree& tree, int matrices, T* storage)
      : tree_(tree),
        matrices_(matrices),
        weights_(storage),
        inward_(storage + storage_size(tree, matrices) / 2) {}

  template <class Leak>
  void factorise(const Strided<const T>& rates, Leak leak) const {
    Index at = 0;
    tree_.ascend<Entry>(rates, [&](const Front& front, Entry* table) {
      const Index size = front.size;
      for (int k = 0; k < front.pivots; ++k) {
        table[k * size + size - 1] += leak(tree_.order[front.first + k]);
      }
      eliminate(front, table);
      for (int k = 0; k < front.pivots; ++k) {
        table[(size - 1) * size + k] = table[k * size + k];
        for (Index j = k + 1; j < size; ++j, at += step()) {
          store(table[k * size + j], weights_ + at);
          store(table[j * size + k], inward_ + at);
        }
      }
    });
  }

  // The first half of a solve with M, or for a mass with its transpose.
  template <class V>
  void forward(V* values, bool is_mass) const {
    const T* entry = is_mass ? weights_ : inward_;
    const Index stride = step();
    for (const Front* front = tree_.fronts; front != tree_.fronts + tree_.count; ++front) {
      for (int k = 0; k < front->pivots; ++k) {
        const std::int32_t* later = tree_.positions + front->members + k + 1;
        const int count = front->size - k - 2;
        V own = values[front->first + k];
        if (!is_mass) values[front->first + k] = own = own * load<Entry>(entry + count * stride);
        for (int j = 0; j < count; ++j) values[later[j]] += load<Entry>(entry + j * stride) * own;
        entry += (count + 1) * stride;
      }
    }
  }

  template <class V>
  void backward(V* values, bool is_mass) const {
    const Index stride = step();
    const T* entry = (is_mass ? inward_ : weights_) + tree_.entries * stride;
    for (int index = tree_.count - 1; index >= 0; --index) {
      const Front& front = tree_.fronts[index];
      for (int k = front.pivots - 1; k >= 0; --k) {
        const std::int32_t* later = tree_.positions + front.members + k + 1;
        const int count = front.size - k - 2;
        entry -= (count + 1) * stride;
        V own = values[front.first + k], more = T(0);  // two sums, so that neither waits
        int j = count - 1;
        for (; j > 0; j -= 2) {
          more += load<Entry>(entry + j * stride) * values[later[j]];
          own += load<Entry>(entry + (j - 1) * stride) * values[later[j - 1]];
        }
        if (j == 0) more += load<Entry>(entry) * values[later[0]];
        own += more;
        values[front.first + k] = is_mass ? own * load<Entry>(entry + count * stride) : own;
      }
    }
  }

  // Writes u_j - u_i for each edge, where `values` are the solution u after `forward` alone.
  // `Item` is V, or a scalar for its first lane.
  template <class Item, class V>
  void differences(const V* values, const Strided<T>& result) const {
    Index at = tree_.entries;
    tree_.descend<Item>(result, [&](const Front& front, Item* table) {
      const Index size = front.size;
      at -= entries_before(front.pivots, size);
      for (int end = front.pivots; end > 0; end -= kPanel) {
        const int first = std::max(end - kPanel, 0);
        for (int k = first; k < end; ++k) {
          const Item own = load<Item>(reinterpret_cast<const T*>(values + front.first + k));
          std::fill(table + k * size + k + 1, table + (k + 1) * size, -own);
        }
        for (Index l = end; l < size; l += kPanel) {
          for (int k = first; k < end; ++k) {
            add_rows(table + k * size, table + l * size, size, end, size - l,
                     [&](int c) { return weight(at, size, k, l + c); });
          }
        }
        for (int k = end - 1; k >= first; --k) {
          Item* row = table + k * size;
          within_panel(at, size, k, end, [&](const Entry& weight, Index l, Index j) {
            row[j] += weight * table[l * size + j];
          });
          row[k] = T(0);
          for (Index j = k + 1; j < size; ++j) table[j * size + k] = -row[j];
        }
      }
    });
  }

  // The transpose: adds to `values` what `forward` would make of the net inflow of `flows`.
  template <class Item, class V>
  void add_flows(const Strided<const T>& flows, V* values) const {
    Index at = 0;
    tree_.ascend<Item>(flows, [&](const Front& front, Item* table) {
      const Index size = front.size;
      for (int first = 0; first < front.pivots; first += kPanel) {
        const int end = std::min(first + kPanel, front.pivots);
        for (int k = first; k < end; ++k) {
          Item *row = table + k * size, outflow = T(0);
          for (Index j = k + 1; j < size; ++j) outflow += row[j] -= table[j * size + k];
          T* own = reinterpret_cast<T*>(values + front.first + k);
          store<Item>(load<Item>(own) - outflow, own);
          within_panel(at, size, k, end, [&](const Entry& weight, Index l, Index j) {
            table[l * size + j] += weight * row[j];
          });
        }
        for (Index l = end; l < size; ++l) {
          add_rows(table + l * size, table + first * size, size, end, end - first,
                   [&](int c) { return weight(at, size, first + c, l); });
        }
      }
      at += entries_before(front.pivots, size);
    });
  }

 private:
  Index step() const { return std::is_same_v<Entry, T> ? 1 : matrices_; }

  static Index entries_before(Index pivot, Index size) {
    return pivot * (2 * size - pivot - 1) / 2;
  }

  // Of a pivot for a later member, in the front whose entries begin `at`.
  Entry weight(Index at, Index size, Index pivot, Index member) const {
    return load<Entry>(weights_ + (at + entries_before(pivot, size) + member - pivot - 1) * step());
  }

  // `visit(weight for l, l, j)` for the pairs of members after a pivot, unless both are past the
  // `end` of its panel.
  template <class Visit>
  void within_panel(Index at, Index size, int pivot, int end, Visit visit) const {
    for (Index l = pivot + 1; pivot + 1 < end && l < size; ++l) {
      const Entry own = weight(at, size, pivot, l);
      for (Index j = pivot + 1, stop = l < end ? size : end; j < stop; ++j) visit(own, l, j);
    }
  }

  const Tree& tree_;
  int matrices_;
  T *weights_, *inward_;
};

}  // namespace ajcjax
