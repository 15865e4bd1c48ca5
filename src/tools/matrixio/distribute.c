/* Rank 0 reads a batch of entries at a time, and scatters it to the owners of the rows. */
#include "tools/matrixio/matrixioimpl.h"

enum {
  BATCH_ENTRIES = 1 << 16
};

typedef struct {
  Entry       *asRead, *byOwner;
  PetscMPIInt *owners;
  PetscMPIInt *bytes, *offsets; /* of each rank's part of byOwner */
  int          count;
} Batch;

static void (*reportProgress)(const char path[], double fraction);

void MatrixIOSetProgress(void (*report)(const char path[], double fraction))
{
  reportProgress = report;
}

PetscErrorCode InputAgree(Input *input)
{
  PetscMPIInt rank, size, first;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(input->comm, &rank));
  PetscCallMPI(MPI_Comm_size(input->comm, &size));
  first = input->refusal.text[0] ? rank : size;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &first, 1, MPI_INT, MPI_MIN, input->comm));
  if (first < size) PetscCallMPI(MPI_Bcast(&input->refusal, sizeof input->refusal, MPI_BYTE, first, input->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode InputOpen(MPI_Comm comm, const char path[], PetscInt vectorSize, Input *input)
{
  PetscMPIInt rank;

  PetscFunctionBegin;
  *input = (Input){.comm = comm};
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  if (rank == 0) {
    PetscCall(PetscNew(&input->reader));
    if (ReaderOpen(input->reader, path, vectorSize, &input->refusal)) input->header = input->reader->header;
  }
  PetscCallMPI(MPI_Bcast(&input->header, sizeof input->header, MPI_BYTE, 0, comm));
  PetscCall(InputAgree(input));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscScalar Scalar(const FileEntry *entry)
{
#if defined(PETSC_USE_COMPLEX)
  return PetscCMPLX(entry->real, entry->imaginary);
#else
  return entry->real;
#endif
}

/* Returns whether the file may have more. */
static bool ReadBatch(Reader *reader, bool withMirrors, Batch *batch)
{
  const Header *header = &reader->header;
  FileEntry     read;

  for (batch->count = 0; batch->count + 2 <= BATCH_ENTRIES;) {
    if (!ReaderNext(reader, &read)) return false;
    const PetscInt row = (PetscInt)(header->rows == 1 ? read.column : read.row), column = (PetscInt)read.column; /* a vector may be a row */

    if (header->isDense && read.real == 0 && read.imaginary == 0 && row != column) continue;
    batch->asRead[batch->count++] = (Entry){Scalar(&read), row, column, (uint64_t)read.line, false};
    if (withMirrors && row != column) batch->asRead[batch->count++] = (Entry){Scalar(&read), column, row, (uint64_t)read.line, true};
  }
  if (reportProgress) reportProgress(header->name, (double)reader->done / (double)header->entries);
  return true;
}

static PetscErrorCode SortByOwner(PetscLayout layout, Batch *batch)
{
  PetscFunctionBegin;
  PetscCall(PetscArrayzero(batch->bytes, layout->size));
  for (int i = 0; i < batch->count; i++) {
    PetscCall(PetscLayoutFindOwner(layout, batch->asRead[i].row, &batch->owners[i]));
    batch->bytes[batch->owners[i]] += sizeof(Entry);
  }
  for (PetscMPIInt rank = 0, end = 0; rank < layout->size; rank++) batch->offsets[rank] = end += batch->bytes[rank];
  for (int i = batch->count - 1; i >= 0; i--) {
    batch->offsets[batch->owners[i]] -= sizeof(Entry);
    batch->byOwner[batch->offsets[batch->owners[i]] / sizeof(Entry)] = batch->asRead[i];
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ScatterBatch(Input *input, const Batch *batch)
{
  PetscMPIInt bytes;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Scatter(batch->bytes, 1, MPI_INT, &bytes, 1, MPI_INT, 0, input->comm));
  const size_t needed = input->count + bytes / sizeof(Entry);
  if (needed >= input->capacity) {
    input->capacity = needed + needed / 2 + 1;
    PetscCall(PetscRealloc(input->capacity * sizeof(Entry), &input->entries));
  }
  PetscCallMPI(
    MPI_Scatterv(batch->byOwner, batch->bytes, batch->offsets, MPI_BYTE, input->entries + input->count, bytes, MPI_BYTE, 0, input->comm));
  input->count = needed;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* With mirrors, an entry off the diagonal also goes, transposed, to the owner of its column. */
PetscErrorCode InputDistribute(Input *input, PetscLayout layout, bool withMirrors)
{
  Batch batch = {0};

  PetscFunctionBegin;
  if (input->reader)
    PetscCall(PetscMalloc5(BATCH_ENTRIES, &batch.asRead, BATCH_ENTRIES, &batch.byOwner, BATCH_ENTRIES, &batch.owners, layout->size,
                           &batch.bytes, layout->size, &batch.offsets));
  for (int more = 1; more;) {
    if (input->reader) {
      more = ReadBatch(input->reader, withMirrors, &batch);
      PetscCall(SortByOwner(layout, &batch));
    }
    PetscCallMPI(MPI_Bcast(&more, 1, MPI_INT, 0, input->comm));
    PetscCall(ScatterBatch(input, &batch));
  }
  PetscCall(PetscFree5(batch.asRead, batch.byOwner, batch.owners, batch.bytes, batch.offsets));
  PetscCall(InputAgree(input));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode InputClose(Input *input)
{
  PetscFunctionBegin;
  if (input->reader) ReaderClose(input->reader);
  PetscCall(PetscFree(input->reader));
  PetscCall(PetscFree(input->entries));
  PetscCall(InputAgree(input));
  PetscCheck(!input->refusal.text[0], input->comm, PETSC_ERR_USER_INPUT, "%s", input->refusal.text);
  PetscFunctionReturn(PETSC_SUCCESS);
}
