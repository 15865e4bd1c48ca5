/*
  Gives back the memory of a KSP that a failover has left behind. It cannot be destroyed: that takes its dead communicator, and an
  abandoned request may touch its arrays at any later time. So those keep their addresses, and only their pages go back to the system.
  What no message touches is freed.
*/
#ifndef RPIPE_RECLAIM_H
#define RPIPE_RECLAIM_H

#include "compat.h"

/* Not collective. The operators, b and x stay as they are, since the application may hold them. */
PetscErrorCode RPipeReclaim(KSP old);

#endif
