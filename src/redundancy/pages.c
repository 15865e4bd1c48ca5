#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>
#include "redundancy/buffer.h"

static void Advise(const void *array, size_t bytes, size_t page, int advice)
{
  const size_t skipped = -(uintptr_t)array % page;

  if (bytes >= skipped + page) madvise((char *)array + skipped, (bytes - skipped) / page * page, advice);
}

void RPipeAskForHugePages(const void *array, size_t bytes)
{
  Advise(array, bytes, (size_t)1 << 21, MADV_HUGEPAGE);
}

void RPipeReturnPages(const void *array, size_t bytes)
{
  Advise(array, bytes, (size_t)sysconf(_SC_PAGESIZE), MADV_DONTNEED);
}
