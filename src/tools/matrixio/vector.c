/* Vectors from and to files. */
#include "tools/matrixio/matrixioimpl.h"

enum {
  PIECE_VALUES = 1 << 16
};

static PetscErrorCode SumEntries(Input *input, PetscLayout layout, Vec b)
{
  PetscScalar *values;

  PetscFunctionBegin;
  PetscCall(VecZeroEntries(b));
  PetscCall(VecGetArray(b, &values));
  for (const Entry *entry = input->entries; entry < input->entries + input->count; entry++) {
    PetscScalar *sum = &values[entry->row - layout->rstart];

    *sum += entry->value;
    if (PetscIsInfOrNanScalar(*sum))
      Refuse(&input->refusal, input->header.name, (int64_t)entry->line, "the sum of this entry and its duplicates is not finite");
  }
  PetscCall(VecRestoreArray(b, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatrixIOReadVector(const char path[], Vec b)
{
  Input       input;
  PetscLayout layout;

  PetscFunctionBegin;
  PetscCall(VecGetLayout(b, &layout));
  PetscCall(InputOpen(PetscObjectComm((PetscObject)b), path, layout->N, &input));
  if (!input.refusal.text[0]) PetscCall(InputDistribute(&input, layout, false));
  if (!input.refusal.text[0]) PetscCall(SumEntries(&input, layout, b));
  PetscCall(InputClose(&input));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Not PETSc's printf, which rewrites %g. Seventeen digits tell any two doubles apart. */
static void PrintValues(FILE *file, const PetscScalar values[], PetscInt count)
{
  for (PetscInt i = 0; i < count; i++) {
    if (PetscDefined(USE_COMPLEX)) fprintf(file, "%.17g %.17g\n", (double)PetscRealPart(values[i]), (double)PetscImaginaryPart(values[i]));
    else fprintf(file, "%.17g\n", (double)PetscRealPart(values[i]));
  }
}

/* A rank sends a piece only when rank 0 asks for it, so pieces cannot pile up there. */
PetscErrorCode MatrixIOWriteVector(Vec x, FILE *file)
{
  const MPI_Comm     comm = PetscObjectComm((PetscObject)x);
  const PetscScalar *values;
  PetscScalar       *piece;
  PetscLayout        layout;
  PetscMPIInt        rank, tag;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCall(PetscObjectGetNewTag((PetscObject)x, &tag));
  PetscCall(VecGetLayout(x, &layout));
  PetscCall(VecGetArrayRead(x, &values));
  PetscCall(PetscMalloc1(PIECE_VALUES, &piece));
  if (rank == 0) {
    fprintf(file, "%%%%MatrixMarket matrix array %s general\n%" PetscInt_FMT " 1\n", PetscDefined(USE_COMPLEX) ? "complex" : "real",
            layout->N);
    PrintValues(file, values, layout->n);
  }
  for (PetscMPIInt owner = 1; owner < layout->size; owner++) {
    if (rank != 0 && rank != owner) continue;
    for (PetscInt64 start = layout->range[owner]; start < layout->range[owner + 1]; start += PIECE_VALUES) {
      const PetscMPIInt count = (PetscMPIInt)PetscMin(PIECE_VALUES, layout->range[owner + 1] - start);

      if (rank == 0) {
        PetscCallMPI(MPI_Send(NULL, 0, MPI_BYTE, owner, tag, comm));
        PetscCallMPI(MPI_Recv(piece, count, MPIU_SCALAR, owner, tag, comm, MPI_STATUS_IGNORE));
        PrintValues(file, piece, count);
      } else {
        PetscCallMPI(MPI_Recv(NULL, 0, MPI_BYTE, 0, tag, comm, MPI_STATUS_IGNORE));
        PetscCallMPI(MPI_Send(values + (start - layout->rstart), count, MPIU_SCALAR, 0, tag, comm));
      }
    }
  }
  PetscCall(PetscFree(piece));
  PetscCall(VecRestoreArrayRead(x, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
