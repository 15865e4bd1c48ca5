#include <dlfcn.h>
#include <stdio.h>
#include <stdio_ext.h>
#include "keep/output.h"

/* gfortran gives out the highest free number. */
static const int FIRST_NEW_UNIT = -10, MOST_NEW_UNITS = 4096;

#if defined(__GLIBC__)
/* NOLINTBEGIN(bugprone-reserved-identifier) */
extern FILE *_IO_list_all;
extern void  _IO_list_lock(void), _IO_list_unlock(void);
/* NOLINTEND(bugprone-reserved-identifier) */

/* fflush(NULL) would wait for a thread that is blocked in a read. */
void RPipeFlushStreams(void)
{
  _IO_list_lock();
  for (FILE *stream = _IO_list_all; stream; stream = stream->_chain) {
    if (ftrylockfile(stream)) continue;
    if (__fwriting(stream) && __fpending(stream)) fflush(stream);
    funlockfile(stream);
  }
  _IO_list_unlock();
}
#else
void RPipeFlushStreams(void)
{
  fflush(NULL);
}
#endif

void RPipeFlushUnits(void)
{
  void (*flush)(const int *unit);

  *(void **)&flush = dlsym(RTLD_DEFAULT, "_gfortran_flush_i4");
  if (!flush) return;
  flush(NULL); /* which leaves out those of NEWUNIT= */
  for (int unit = FIRST_NEW_UNIT; unit > FIRST_NEW_UNIT - MOST_NEW_UNITS; unit--) flush(&unit);
}
