/* The bounds of an MPI call, as the rank's parent sees them, and the way out of a library that ignores the call's error. */
#ifndef RPIPE_CALL_H
#define RPIPE_CALL_H

#include <stdbool.h>

bool RPipeCallBegin(bool isPoll);
void RPipeCallEnd(const bool *isPoll);

/* The rest of the enclosing block is one call. */
#define RPIPE_IN_CALL(isPoll) const bool inCall_ __attribute__((cleanup(RPipeCallEnd), unused)) = RPipeCallBegin(isPoll)

#endif
