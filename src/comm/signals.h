/* Makes the signals that PETSc catches deaths, and keeps those for the whole job from ending a spare. */
#ifndef RPIPE_SIGNALS_H
#define RPIPE_SIGNALS_H

#include "compat.h"

/* Once PETSc has installed its handler. A signal for which the program has another is left alone. note() is the last to run. */
void RPipeDieOfSignals(void (*note)(int));

/* A spare has not yet come to where the program installs its handlers. Each value is a number of signals to pass over. */
typedef enum {
  RPIPE_SPARE_NONE     = 0,
  RPIPE_SPARE_WARNINGS = 3, /* USR1, USR2 and ALRM */
  RPIPE_SPARE_ALL      = 6  /* and TERM, INT and HUP */
} RPipeSpared;
void RPipeSpareSignals(RPipeSpared spared);

#endif
