/* Inner products outside the fused passes, and the nonblocking reduction. */
#include "methods/lanes.h"
#include "methods/method.h"

/* The order of the sum is fixed, so a job that moves to a node with wider registers keeps its bits. */
FOR_EACH_PROCESSOR static PetscReal Dot(size_t n, const PetscReal *a, const PetscReal *b)
{
  Lanes     sums[2] = {{0}};
  size_t    i       = 0;
  PetscReal sum;

  for (; n - i >= 2 * (size_t)LANES; i += 2 * (size_t)LANES) {
    sums[0] += Load(a + i, LANES) * Load(b + i, LANES);
    sums[1] += Load(a + i + LANES, LANES) * Load(b + i + LANES, LANES);
  }
  for (sum = sums[0][0]; i < n; i++) sum += a[i] * b[i];
  for (int k = 1; k < 2 * LANES; k++) sum += sums[k / LANES][k % LANES];
  return sum;
}

PetscErrorCode RPipeLocalSums(RPipeState *s, PetscInt first, PetscInt count, const Vec pairs[])
{
  PetscFunctionBegin;
  for (PetscInt i = 0; i < count; i++) {
    const Vec  *pair = pairs + 2 * i;
    PetscReal  *arrays[2];
    PetscScalar sum;
    PetscBool   given = PETSC_FALSE;
    size_t      n;

    if (!s->fused) PetscCall(RPipeVecDotLocal(pair[0], pair[1], &sum, &given));
    if (given) {
      s->local[first + i] = PetscRealPart(sum);
      continue;
    }
    PetscCall(OpenArrays(2, pair, 2, arrays, &n));
    s->local[first + i] = arrays[0] && arrays[1] ? Dot(n, arrays[0], arrays[1]) : 0; /* a rank may have no rows */
    PetscCall(CloseArrays(2, pair, 2, arrays));
    PetscCall(LogFlops(2, n));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Not VecDotBegin(): a death would leave its state stuck, and it cannot take sums that a fused pass has made. */
PetscErrorCode RPipeReduceBegin(RPipeState *s, PetscInt count)
{
  PetscFunctionBegin;
  PetscCallMPI(
    MPI_Iallreduce(s->local, s->sums, (PetscMPIInt)count, MPIU_REAL, MPI_SUM, PetscObjectComm((PetscObject)s->ksp), &s->reduction));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReduceEnd(RPipeState *s)
{
  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(RPipeReduceEndEvent(), 0, 0, 0, 0));
  PetscCallMPI(MPI_Wait(&s->reduction, MPI_STATUS_IGNORE));
  PetscCall(PetscLogEventEnd(RPipeReduceEndEvent(), 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReduce(RPipeState *s, PetscInt count, const Vec pairs[])
{
  PetscFunctionBegin;
  PetscCall(RPipeLocalSums(s, 0, count, pairs));
  PetscCall(RPipeReduceBegin(s, count));
  PetscCall(RPipeReduceEnd(s));
  PetscFunctionReturn(PETSC_SUCCESS);
}
