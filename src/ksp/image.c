/* Images of the method between two steps. */
#include "ksp/solver.h"

/* What goes before the image. */
typedef struct {
  char       release[24];
  PetscInt64 reported;
} Preface;

/* What must be the same in the solve that takes an image. */
typedef struct {
  PetscInt64 headerSize, rowBytes, vectors, safer, dataSize, history, fused, folded;
} Shape;

typedef struct {
  Shape         shape;
  RPipeProgress progress;
  RPipeWatch    watch;
  PetscInt      iteration, step;
  PetscReal     gamma, local[RPIPE_MAX_SUMS];
} Header;

static PetscErrorCode GetShape(const KSP_RPipe *rp, Shape *shape)
{
  const RPipeState *s = rp->state;
  PetscInt          rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(s->x, &rows));
  *shape = (Shape){sizeof(Header),
                   rows * (PetscInt64)sizeof(PetscScalar),
                   s->usedCount,
                   rp->progress.safer,
                   (PetscInt64)s->method->dataSize,
                   s->history,
                   s->fused,
                   s->folded};
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* From -1, which is x. NULL for a vector that carries nothing from step to step. */
static Vec Carried(const RPipeState *s, PetscInt index)
{
  const Vec v = index < 0 ? s->x : s->owned[index];

  return v == s->scratch[0] || v == s->scratch[1] ? NULL : v;
}

PetscErrorCode RPipeImageBytes(KSP ksp, double *bytes)
{
  const RPipeState *s = RPIPE(ksp)->state;
  PetscInt          rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(s->x, &rows));
  *bytes = (double)(s->ownedCount + 1) * (double)rows * sizeof(PetscScalar);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeImageSave(KSP ksp, RPipeBuffer *buffer)
{
  const KSP_RPipe  *rp      = ksp->data;
  const RPipeState *s       = rp->state;
  const Preface     preface = {RPIPE_VERSION, rp->journal.reported};
  Header            header  = {.progress = rp->progress, .watch = rp->watch, .iteration = s->iteration, .step = s->step, .gamma = s->gamma};

  PetscFunctionBegin;
  PetscCall(GetShape(rp, &header.shape));
  memcpy(header.local, s->local, sizeof header.local);
  PetscCall(RPipeBufferPut(buffer, &preface, sizeof preface));
  PetscCall(RPipeBufferExpect(buffer, (size_t)(header.shape.vectors * header.shape.rowBytes)));
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeBufferPut(buffer, (char *)s->data + s->method->scalarsOffset, s->method->dataSize - s->method->scalarsOffset));
  for (PetscInt i = -1; i < s->usedCount; i++)
    if (Carried(s, i)) PetscCall(RPipeBufferPutVec(buffer, Carried(s, i)));
  PetscCall(RPipeLanczosPack(&rp->lanczos, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeImageLoad(KSP ksp, RPipeBuffer *buffer)
{
  KSP_RPipe     *rp      = ksp->data;
  RPipeState    *s       = rp->state;
  const Preface *preface = NULL;
  const Header  *header  = NULL;
  const void    *scalars;
  Shape          shape;
  size_t         bytes = 0;

  PetscFunctionBegin;
  PetscCall(GetShape(rp, &shape));
  if (buffer->cursor < buffer->size) PetscCall(RPipeBufferNext(buffer, &preface, &bytes));
  if (preface && bytes == sizeof *preface && !strncmp(preface->release, RPIPE_VERSION, sizeof preface->release) &&
      buffer->cursor < buffer->size)
    PetscCall(RPipeBufferNext(buffer, &header, &bytes));
  int fits = header && bytes == sizeof *header && !memcmp(&header->shape, &shape, sizeof shape);

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &fits, 1, MPI_INT, MPI_MIN, rp->partners->comm));
  if (!header || !fits) PetscFunctionReturn(PETSC_SUCCESS);
  rp->journal.reported = (PetscInt)preface->reported;
  rp->progress         = header->progress;
  rp->watch            = header->watch;
  s->iteration         = header->iteration;
  s->step              = header->step;
  s->gamma             = header->gamma;
  s->recallable        = PETSC_FALSE;
  memcpy(s->local, header->local, sizeof s->local);
  PetscCall(RPipeBufferNext(buffer, &scalars, &bytes));
  PetscCall(PetscMemcpy((char *)s->data + s->method->scalarsOffset, scalars, bytes));
  for (PetscInt i = -1; i < s->usedCount; i++)
    if (Carried(s, i)) PetscCall(RPipeBufferNextVec(buffer, Carried(s, i)));
  PetscCall(RPipeLanczosUnpack(&rp->lanczos, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}
