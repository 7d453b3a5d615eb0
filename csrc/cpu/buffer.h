// Aligned scratch memory, of which some is kept between calls.
#pragma once

#include <algorithm>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "kernels.h"

namespace dau::cpu {

constexpr std::align_val_t kCacheLine{64};

struct Block {
  struct Free {
    void operator()(float* data) const { ::operator delete(data, kCacheLine); }
  };
  std::unique_ptr<float, Free> data;
  Index floats = 0;
};

// malloc hands freed pages back to the system, and faulting them in again can double a narrow
// layer's time. Nobody waits for the lock, since a fork may have left it held.
class BlockPool {
 public:
  static BlockPool& instance() {
    static BlockPool* const pool = new BlockPool;  // other threads may still use it at exit
    return *pool;
  }

  Block take(Index floats) {
    if (const std::unique_lock lock(mutex_, std::try_to_lock); lock) {
      for (auto block = blocks_.end(); block != blocks_.begin();) {
        if (--block; block->floats < floats || block->floats > floats + floats / 2) continue;
        Block found = std::move(*block);
        blocks_.erase(block), kept_ -= found.floats;
        return found;
      }
    }
    Block block{nullptr, floats};
    block.data.reset(static_cast<float*>(::operator new(floats * sizeof(float), kCacheLine)));
    return block;
  }

  void give(Block block) noexcept {
    if (!block.data || block.floats > kMaxFloats / 2) return;
    if (const std::unique_lock lock(mutex_, std::try_to_lock); lock) {
      while (blocks_.size() == kMaxBlocks || kept_ + block.floats > kMaxFloats) {
        kept_ -= blocks_.front().floats, blocks_.erase(blocks_.begin());
      }
      kept_ += block.floats, blocks_.push_back(std::move(block));
    }
  }

 private:
#ifdef __SANITIZE_ADDRESS__  // a larger block would hide an overrun
  static constexpr Index kMaxFloats = 0;
#else
  static constexpr Index kMaxFloats = 8 << 20;
#endif
  static constexpr std::size_t kMaxBlocks = 256;

  BlockPool() { blocks_.reserve(kMaxBlocks); }

  std::mutex mutex_;
  std::vector<Block> blocks_;  // the longest unused first
  Index kept_ = 0;
};

// Uninitialised floats that start on a cache line.
class Buffer {
 public:
  Buffer() = default;
  Buffer(Buffer&&) = default;
  ~Buffer() { BlockPool::instance().give(std::move(block_)); }

  float* reserve(Index count) {
    if (count > reserved_) {
      BlockPool::instance().give(std::move(block_)), reserved_ = 0;
      block_ = BlockPool::instance().take(count), reserved_ = count;
    }
    return block_.data.get();
  }

  // For a matrix whose padding is multiplied along: leftovers could be slow subnormal numbers.
  float* zeroed_once(Index count) {
    if (count > reserved_) std::fill_n(reserve(count), count, 0.f);
    return block_.data.get();
  }

 private:
  Block block_;
  Index reserved_ = 0;
};

}  // namespace dau::cpu
