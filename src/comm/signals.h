/* Makes the signals that PETSc catches deaths. */
#ifndef RPIPE_SIGNALS_H
#define RPIPE_SIGNALS_H

#include "compat.h"

/* Once PETSc has installed its handler. A signal for which the program has another is left alone. */
void RPipeDieOfSignals(void);

#endif
