#include <string.h>
#include "redundancy/buffer.h"

enum {
  LANES = 8
};

/* One to one in each argument, so a change within one word always shows. */
static inline uint64_t Mix(uint64_t sum, uint64_t word)
{
  sum = (sum ^ word) * 0x9e3779b97f4a7c15U;
  return sum << 29 | sum >> 35;
}

uint64_t RPipeChecksum(uint64_t seed, const void *bytes, size_t size)
{
  const char *next         = bytes;
  uint64_t    lanes[LANES] = {0}, tail[LANES] = {0}, sum = Mix(seed, size);

  for (; size >= sizeof lanes; size -= sizeof lanes) {
#pragma GCC unroll 8
    for (int k = 0; k < LANES; k++, next += sizeof(uint64_t)) {
      uint64_t word;

      memcpy(&word, next, sizeof word);
      lanes[k] = Mix(lanes[k], word);
    }
  }
  if (size) memcpy(tail, next, size);
  for (int k = 0; k < LANES; k++) sum = Mix(Mix(sum, lanes[k]), tail[k]);
  return sum;
}
