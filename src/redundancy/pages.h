/* Advice to the kernel about the whole pages inside an array. */
#ifndef RPIPE_PAGES_H
#define RPIPE_PAGES_H

#include <stddef.h>

/* The first touch of a large array costs more than sending it, unless its pages are large. */
void RPipeAskForHugePages(const void *array, size_t bytes);

/* They go back to the system, and read as zeros from then on. The addresses stay valid. */
void RPipeReturnPages(const void *array, size_t bytes);

#endif
