#include "comm/world.h"
#include "ksp/image.h"
#include "resume/interim.h"

/* The time at risk is so many seconds, or so many times the cost of a checkpoint if that is more. */
static const double SECONDS_AT_RISK = 1, COSTS_AT_RISK = 50;
/* The pace may change. */
static const double MOST_STEPS_UNSEEN = 64;

static void PlanLook(RPipePace *pace)
{
  const double left = fmax(SECONDS_AT_RISK, COSTS_AT_RISK * pace->cost) - pace->elapsed;

  pace->nextLook =
    pace->steps + (pace->secondsPerStep > 0 ? (PetscInt)fmax(1, fmin(ceil(left / pace->secondsPerStep), MOST_STEPS_UNSEEN)) : 1);
}

void RPipePaceRestart(RPipePace *pace)
{
  pace->since   = RPipeNow();
  pace->steps   = 0;
  pace->elapsed = 0;
  PlanLook(pace);
}

PetscBool RPipePaceUpdate(RPipePace *pace, double elapsed)
{
  pace->elapsed = elapsed;
  if (pace->steps) pace->secondsPerStep = elapsed / (double)pace->steps;
  PlanLook(pace);
  return (PetscBool)(elapsed >= fmax(SECONDS_AT_RISK, COSTS_AT_RISK * pace->cost));
}

/* What goes before the image. */
typedef struct {
  char       release[24];
  PetscInt64 reported;
} Preface;

PetscErrorCode RPipeWholeStateBytes(KSP ksp, double *bytes)
{
  const RPipeState *s = ((KSP_RPipe *)ksp->data)->state;
  PetscInt          rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(s->x, &rows));
  *bytes = (double)(s->ownedCount + 1) * (double)rows * sizeof(PetscScalar);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeWholeStatePack(KSP ksp, RPipeBuffer *buffer)
{
  const Preface preface = {RPIPE_VERSION, ((KSP_RPipe *)ksp->data)->journal.reported};

  PetscFunctionBegin;
  PetscCall(RPipeBufferPut(buffer, &preface, sizeof preface));
  PetscCall(RPipeImagePack(ksp, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeWholeStateUnpack(KSP ksp, RPipeBuffer *buffer)
{
  KSP_RPipe     *rp      = ksp->data;
  const Preface *preface = NULL;
  PetscBool      fits    = PETSC_FALSE;
  size_t         bytes   = 0;

  PetscFunctionBegin;
  if (buffer->cursor < buffer->size) PetscCall(RPipeBufferNext(buffer, &preface, &bytes));
  const size_t image = buffer->cursor;

  if (preface && bytes == sizeof *preface && !strncmp(preface->release, RPIPE_VERSION, sizeof preface->release) && image < buffer->size)
    PetscCall(RPipeImageUnpack(ksp, buffer, PETSC_FALSE, &fits));
  int everywhere = fits;

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &everywhere, 1, MPI_INT, MPI_MIN, rp->partners->comm));
  if (!fits || !everywhere) PetscFunctionReturn(PETSC_SUCCESS);
  buffer->cursor = image;
  PetscCall(RPipeImageUnpack(ksp, buffer, PETSC_TRUE, &fits));
  rp->journal.reported = (PetscInt)preface->reported;
  PetscFunctionReturn(PETSC_SUCCESS);
}
