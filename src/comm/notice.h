/* Turns the news of a worker's death into an error that unwinds PETSc, or into the end of the job. */
#ifndef RPIPE_NOTICE_H
#define RPIPE_NOTICE_H

#include <stdbool.h>
#include "comm/wait.h"

bool RPipeRepairIsDue(bool thorough);
bool RPipeInterrupt(bool thorough);
int  RPipeExplain(int error);
int  RPipeKeepWaiting(RPipeWait *wait);
void RPipeEndInterruption(void);

#endif
