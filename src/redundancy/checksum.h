#ifndef RPIPE_CHECKSUM_H
#define RPIPE_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>

/* Runs at the speed of memory, where zlib's CRC-32 would cost more than the write. Part of the stored format. */
uint64_t RPipeChecksum(uint64_t seed, const void *bytes, size_t size);

#endif
