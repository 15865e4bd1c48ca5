#include <setjmp.h>
#include "comm/call.h"
#include "comm/process.h"

static jmp_buf *wayOut;

bool RPipeCallBegin(bool isPoll)
{
  RPipeWorld.status->inCall++;
  return isPoll;
}

void RPipeCallEnd(const bool *isPoll)
{
  RPipeStatus *status = RPipeWorld.status;

  if (--status->inCall) return;
  if (*isPoll) status->polls++;
  else status->calls++;
  if (wayOut && RPipeWorld.interrupted) longjmp(*wayOut, 1);
}

PetscErrorCode RPipeWorldApplyAbandonably(PetscErrorCode (*apply)(PC, Vec, Vec), PC pc, Vec x, Vec y)
{
  jmp_buf *const          outer = wayOut;
  jmp_buf                 here;
  volatile PetscErrorCode error = PETSC_ERR_MPI;

  wayOut = &here;
  if (!setjmp(here)) error = apply(pc, x, y);
  wayOut = outer;
  return error;
}
