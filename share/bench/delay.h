/* Stands in for a large machine: no reduction completes sooner than so many seconds after it began. */
#ifndef RPIPE_BENCH_DELAY_H
#define RPIPE_BENCH_DELAY_H

extern double ReductionDelay;

#endif
