/*
  Recovery in place: the job goes on after a death, with no relaunch. application.c has the program's calls. protect.c copies to
  the partners what a new KSP would need, and failover.c follows a death from the repair to the end of the solve.
*/
#ifndef RPIPE_INPLACE_H
#define RPIPE_INPLACE_H

#include "ksp/layer.h"

extern const RPipeLayer RPipeInPlaceLayer;

#endif
