/*
  Restart points: all that a program keeps goes to node-local files now and then, and a later launch of the job goes on from it.

    point.c   the call: when a point is due, and what a recovery in place changes
    loop.c    storing a point, and choosing the one to restore
    things.c  what the kept things are;   fit.c     whether a stored point fits them
    values.c  their values, in and out;   shelf.c   the files
*/
#ifndef RPIPE_POINT_H
#define RPIPE_POINT_H

#include "compat.h"

extern PetscLogEvent RPIPE_Point; /* 0 until RPipeRegister(), which a program need not call */

/* Whether this process has called RPipeRestartPoint() with a state directory. */
PetscBool RPipePointsBegan(void);

#endif
