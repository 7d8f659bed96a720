// A graph in slices, whose tables `slices.py` builds, and many products with it in few passes over
// the memory.
#pragma once

#include <vector>

#include "threads.h"

namespace ajcjax {

constexpr int kChunk = 8, kChunksInTile = 16;

// The edges out of each chunk of states, or those into it.
struct Slices {
  const std::int32_t* starts;   // of each chunk's slices
  const std::int32_t* columns;  // the state at the other end of a slice's first lane
  const std::int32_t* slots;    // for each lane; -1 without an edge
};

struct SlicedGraph {
  int states, chunks, levels;
  Slices by_source, by_target;
  const std::int32_t* tiles;   // level by level; a level reads only itself and the two beside it
  const std::int32_t* bounds;  // of the levels

  explicit SlicedGraph(const std::int32_t* table)
      : states(table[0]),
        chunks((states + kChunk - 1) / kChunk),
        levels(table[1]),
        by_source{table + table[2], table + table[3], table + table[4]},
        by_target{table + table[5], table + table[6], table + table[7]},
        tiles(table + table[8]),
        bounds(table + table[9]) {}

  // `visit(first chunk, end)` for each tile of a level.
  template <class Visit>
  void each_tile(int level, Visit visit) const {
    for (int index = bounds[level]; index < bounds[level + 1]; ++index) {
      const int first = tiles[index] * kChunksInTile;
      visit(first, std::min(first + kChunksInTile, chunks));
    }
  }
};

// `work(step, level)` for all steps and levels, with the effect of taking the steps in turn. Each
// step reads `bytes` in all.
//
// A step can take a level once the step before has taken the next. So a wave of several steps runs
// over the levels while these are in the cache, and the next wave follows it on another thread.
template <class Work>
void in_waves(Index steps, int levels, Index bytes, const Threads& threads,
              const std::function<bool()>& is_stopped, Work work) {
  constexpr Index kCache = 6'000'000, kWorthSharing = 300'000;  // bytes
  constexpr Index kFewestLevels = 8;                            // for each thread
  const bool is_shared = threads.count > 1 && levels >= 2 * kFewestLevels && bytes > kWorthSharing;
  const Index deepest = is_shared ? std::max(levels / (4 * threads.count), kFewestLevels / 4) : 64;
  const Index depth = std::clamp<Index>(kCache * levels / bytes, 1, deepest);
  struct alignas(64) Progress {
    std::atomic<int> levels = 0;
  };
  std::vector<Progress> done((steps + depth - 1) / depth);
  // Waves begin in order, so one waits only for another that is running.
  threads.each(Index(done.size()), is_shared ? bytes : 0, [&](Index wave) {
    const int count = is_stopped() ? 0 : int(std::min(depth, steps - wave * depth));
    for (int front = 0, ready = wave ? 0 : levels; count && front < levels + count - 1; ++front) {
      while (ready < std::min(front + 2, levels)) {
        ready = done[wave - 1].levels.load(std::memory_order_acquire);
        if (ready < std::min(front + 2, levels)) std::this_thread::yield();
      }
      for (int k = std::max(front - levels + 1, 0); k < std::min(count, front + 1); ++k) {
        work(wave * depth + k, front - k);
      }
      done[wave].levels.store(front - count + 2, std::memory_order_release);
    }
    done[wave].levels.store(levels, std::memory_order_release);
  });
}

}  // namespace ajcjax
