/* What a vector or a matrix carries: options, a DM, a local numbering, ghost points, and functions of the program's. */
#include <petscdm.h>
#include "comm/world.h"
#include "inplace/carry.h"
#include "redundancy/rows.h"

RPIPE_STAND_IN(LostOperation, "a function given to MatSetOperation() or VecSetOperation()")
RPIPE_STAND_IN(LostOrder, "the order in which its DM views and loads")
RPIPE_STAND_IN(LostOptions, "the options of a SELL matrix, or of a matrix or a vector in a PETSc that is newer than RPipe")

/* What each slot holds after a recovery, by its place here. A stand-in stays through further ones. */
static RPipeFunction *const standIns[] = {NULL, LostOperation, LostOrder, LostOptions};

static PetscErrorCode PackFunctions(PetscObject object, RPipeBuffer *buffer)
{
  const RPipeFunctions f = RPipeFunctionsOf(object);
  char                *kinds;

  PetscFunctionBegin;
  PetscCall(RPipeBufferReserve(buffer, (size_t)f.count, &kinds));
  for (int i = 0; i < f.count; i++) {
    kinds[i] = (char)(f.slots[i] && &f.slots[i] != f.destroy && !RPipeIsPetscs(f.slots[i]));
    for (size_t k = 2; kinds[i] && k < PETSC_STATIC_ARRAY_LENGTH(standIns); k++)
      if (f.slots[i] == standIns[k]) kinds[i] = (char)k;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Without a restart, the warning about the lost DM has to do. */
static PetscErrorCode UnpackFunctions(RPipeBuffer *list, PetscBool lostOrder, PetscObject object)
{
  const RPipeFunctions f = RPipeFunctionsOf(object);
  const char          *kinds;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &kinds, NULL));
  if (lostOrder && RPipeRestartIsLeft()) *f.view = *f.load = LostOrder;
  if (!RPipeKnowsOptions()) *f.assemble = LostOptions;
  for (int i = 0; i < f.count; i++)
    if (kinds[i]) f.slots[i] = standIns[(int)kinds[i]];
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef struct {
  PetscInt  blockSize, blocks; /* the former is 0 if there is no local numbering */
  PetscBool isGrids;           /* so the indices need not travel */
} Mapping;

static PetscErrorCode PackMapping(ISLocalToGlobalMapping mapping, DM dm, RPipeBuffer *buffer)
{
  ISLocalToGlobalMapping grids   = NULL;
  Mapping                header  = {0};
  const PetscInt        *indices = NULL;

  PetscFunctionBegin;
  if (mapping && dm) PetscCall(DMGetLocalToGlobalMapping(dm, &grids));
  header.isGrids = (PetscBool)(mapping && mapping == grids);
  if (mapping) PetscCall(ISLocalToGlobalMappingGetBlockSize(mapping, &header.blockSize));
  if (mapping && !header.isGrids) {
    PetscCall(ISLocalToGlobalMappingGetSize(mapping, &header.blocks));
    header.blocks /= header.blockSize;
    PetscCall(ISLocalToGlobalMappingGetBlockIndices(mapping, &indices));
  }
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeBufferPut(buffer, indices, header.blocks * sizeof *indices));
  if (indices) PetscCall(ISLocalToGlobalMappingRestoreBlockIndices(mapping, &indices));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* On fewer ranks it is empty, so that its use fails. With none at all, PETSc would take local indices for global ones. */
static PetscErrorCode UnpackMapping(const RPipeCarrier *carrier, RPipeBuffer *list, MPI_Comm comm, DM dm, ISLocalToGlobalMapping *mapping)
{
  const Mapping  *header;
  const PetscInt *indices;

  PetscFunctionBegin;
  *mapping = NULL;
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  PetscCall(RPipeBuffersGet(list, &indices, NULL));
  if (header->isGrids && dm) {
    PetscCall(DMGetLocalToGlobalMapping(dm, mapping));
    PetscCall(PetscObjectReference((PetscObject)*mapping));
  } else if (header->blockSize)
    PetscCall(
      ISLocalToGlobalMappingCreate(comm, header->blockSize, carrier->shrunk ? 0 : header->blocks, indices, PETSC_COPY_VALUES, mapping));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Packs the DM, and leaves *dm as it is only if it will be made again. */
static PetscErrorCode PackDM(RPipeCarrier *carrier, DM *dm, RPipeBuffer *buffer)
{
  int grid = 0;

  PetscFunctionBegin;
  PetscCall(RPipeDMPack(carrier, *dm, buffer));
  while (grid < carrier->gridCount && carrier->grids[grid] != *dm) grid++;
  if (grid == carrier->gridCount) *dm = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef struct {
  PetscInt        blockSize;
  RPipeVecOptions options;
  PetscBool       isSequential, isOnAllRanks, isGhosted, reordersView;
} VecHeader;

/* The entries and then the ghosts' values, as two items. */
static PetscErrorCode PackEntries(Vec v, Vec local, PetscBool withEntries, RPipeBuffer *buffer)
{
  const PetscScalar *values;
  PetscInt           rows, all;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &rows));
  PetscCall(VecGetLocalSize(local, &all));
  PetscCall(VecGetArrayRead(local, &values));
  PetscCall(RPipeBufferPut(buffer, values, withEntries ? rows * sizeof *values : 0));
  PetscCall(RPipeBufferPut(buffer, all > rows ? values + rows : NULL, (all - rows) * sizeof *values));
  PetscCall(VecRestoreArrayRead(local, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVecPack(RPipeCarrier *carrier, Vec v, PetscBool withEntries, RPipeBuffer *buffer)
{
  VecHeader              header = {.options = RPipeVecGetOptions(v), .reordersView = RPipeFunctionsOf((PetscObject)v).reordersView};
  ISLocalToGlobalMapping mapping;
  PetscMPIInt            size, relation;
  DM                     dm;
  Vec                    local;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)v), &size));
  PetscCallMPI(MPI_Comm_compare(PetscObjectComm((PetscObject)v), carrier->comm, &relation));
  PetscCall(VecGetBlockSize(v, &header.blockSize));
  PetscCall(VecGetDM(v, &dm));
  PetscCall(VecGetLocalToGlobalMapping(v, &mapping));
  PetscCall(VecGhostGetLocalForm(v, &local));
  header.isSequential = (PetscBool)(size == 1);
  header.isOnAllRanks = (PetscBool)(relation == MPI_IDENT || relation == MPI_CONGRUENT);
  header.isGhosted    = (PetscBool)(local && local != v);
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(PackDM(carrier, &dm, buffer));
  PetscCall(PackMapping(mapping, dm, buffer));
  PetscCall(PackEntries(v, local ? local : v, withEntries, buffer));
  PetscCall(VecGhostRestoreLocalForm(v, &local));
  PetscCall(RPipeNamesPack((PetscObject)v, buffer));
  PetscCall(PackFunctions((PetscObject)v, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* PETSc gives a ghosted vector a local numbering with its own rows first and then the ghosts, and has no other getter for those. */
static PetscErrorCode CreateGhosted(MPI_Comm comm, PetscInt rows, PetscInt ghosts, ISLocalToGlobalMapping mapping, Vec *v)
{
  const PetscInt *blocks;
  PetscInt        size = -1, blockSize;

  PetscFunctionBegin;
  if (mapping) PetscCall(ISLocalToGlobalMappingGetSize(mapping, &size));
  if (size != rows + ghosts) RPipeMisses("the ghost points of a vector with a local numbering of its own");
  PetscCall(ISLocalToGlobalMappingGetBlockSize(mapping, &blockSize));
  PetscCall(ISLocalToGlobalMappingGetBlockIndices(mapping, &blocks));
  for (PetscInt i = 1; i < rows / blockSize; i++)
    if (blocks[i] != blocks[0] + i) RPipeMisses("the ghost points of a vector with a local numbering of its own");
  PetscCall(VecCreateGhostBlock(comm, blockSize, rows, PETSC_DECIDE, ghosts / blockSize, ghosts ? blocks + rows / blockSize : NULL, v));
  PetscCall(ISLocalToGlobalMappingRestoreBlockIndices(mapping, &blocks));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Fill(Vec v, PetscInt first, const PetscScalar values[], PetscInt count)
{
  PetscScalar *array;
  PetscInt     rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &rows));
  PetscCheck(first + count <= rows, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A vector does not have the layout of its DMDA");
  PetscCall(VecGetArray(v, &array));
  if (count) PetscCall(PetscArraycpy(array + first, values, count));
  PetscCall(VecRestoreArray(v, &array));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVecUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Vec rowsOf, Vec *v)
{
  const VecHeader       *header;
  ISLocalToGlobalMapping mapping;
  PetscScalar           *entries, *ghostValues;
  PetscInt               count, rows, ghosts;
  PetscBool              lostDM;
  DM                     dm;
  Vec                    local;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  const MPI_Comm  comm    = header->isSequential ? PETSC_COMM_SELF : carrier->comm;
  const PetscBool ghosted = (PetscBool)(header->isGhosted && !carrier->shrunk);

  if (!header->isSequential && !header->isOnAllRanks) RPipeMisses("a kept vector on another communicator than PETSC_COMM_WORLD");
  if (header->isSequential && list->next && RPipeWorldIsReplacement()) RPipeMisses("the kept sequential vectors of several ranks");
  PetscCall(RPipeDMUnpack(carrier, list, &dm, &lostDM));
  PetscCall(UnpackMapping(carrier, list, comm, dm, &mapping));
  PetscCall(RPipeBuffersJoin(list, sizeof *entries, &entries, &count));
  PetscCall(RPipeBuffersJoin(list, sizeof *ghostValues, &ghostValues, &ghosts));
  rows = count;
  if (rowsOf) PetscCall(VecGetLocalSize(rowsOf, &rows));
  if (ghosted) PetscCall(CreateGhosted(comm, rows, ghosts, mapping, v));
  else if (dm && header->reordersView) PetscCall(header->isSequential ? DMCreateLocalVector(dm, v) : DMCreateGlobalVector(dm, v));
  else {
    PetscCall(VecCreate(comm, v));
    PetscCall(VecSetSizes(*v, rows, PETSC_DECIDE));
    PetscCall(VecSetType(*v, VECSTANDARD));
  }
  PetscCall(VecSetBlockSize(*v, header->blockSize));
  if (dm) PetscCall(VecSetDM(*v, dm));
  if (mapping && !ghosted) PetscCall(VecSetLocalToGlobalMapping(*v, mapping));
  PetscCall(VecSetOption(*v, VEC_IGNORE_OFF_PROC_ENTRIES, header->options.ignoresOffProcEntries));
  PetscCall(VecSetOption(*v, VEC_IGNORE_NEGATIVE_INDICES, header->options.ignoresNegativeIndices));
  PetscCall(Fill(*v, 0, entries, count));
  if (ghosted) {
    PetscCall(VecGhostGetLocalForm(*v, &local));
    PetscCall(Fill(local, rows, ghostValues, ghosts));
    PetscCall(VecGhostRestoreLocalForm(*v, &local));
  }
  PetscCall(RPipeNamesUnpack(list, (PetscObject)*v));
  PetscCall(UnpackFunctions(list, (PetscBool)(lostDM && header->reordersView), (PetscObject)*v));
  PetscCall(ISLocalToGlobalMappingDestroy(&mapping));
  PetscCall(PetscFree(entries));
  PetscCall(PetscFree(ghostValues));
  if (header->isSequential && carrier->shrunk && !RPipeWorldIsReplacement()) PetscCall(VecDestroy(v));
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef struct {
  RPipeMatOptions options;
  PetscInt        blockSizes[2];
  PetscBool       reordersView, sharesMapping, hidesOptions;
} MatHeader;

PetscErrorCode RPipeMatTraitsPack(RPipeCarrier *carrier, Mat A, RPipeBuffer *buffer)
{
  ISLocalToGlobalMapping rows, columns;
  MatHeader              header = {.reordersView = RPipeFunctionsOf((PetscObject)A).reordersView};
  PetscBool              hasEntries;
  DM                     dm;

  PetscFunctionBegin;
  PetscCall(RPipeMatHasEntries(A, &hasEntries));
  if (!hasEntries) PetscFunctionReturn(PETSC_SUCCESS); /* the program makes it again */
  PetscCall(RPipeMatHidesRows(A, &header.hidesOptions));
  if (!header.hidesOptions) PetscCall(RPipeMatGetOptions(A, &header.options));
  PetscCall(MatGetLocalToGlobalMapping(A, &rows, &columns));
  PetscCall(MatGetDM(A, &dm));
  PetscCall(MatGetBlockSizes(A, &header.blockSizes[0], &header.blockSizes[1]));
  header.sharesMapping = (PetscBool)(rows == columns);
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(PackDM(carrier, &dm, buffer));
  PetscCall(PackMapping(rows, dm, buffer));
  if (rows != columns) PetscCall(PackMapping(columns, dm, buffer));
  PetscCall(RPipeNamesPack((PetscObject)A, buffer));
  PetscCall(PackFunctions((PetscObject)A, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatTraitsUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Mat A)
{
  const MatHeader       *header;
  ISLocalToGlobalMapping rows, columns = NULL;
  PetscBool              lostDM;
  DM                     dm;

  PetscFunctionBegin;
  if (!A) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  if (!header->hidesOptions) PetscCall(RPipeMatSetOptions(A, &header->options));
  if (header->blockSizes[0] != header->blockSizes[1]) PetscCall(MatSetBlockSizes(A, header->blockSizes[0], header->blockSizes[1]));
  PetscCall(RPipeDMUnpack(carrier, list, &dm, &lostDM));
  if (dm) PetscCall(MatSetDM(A, dm));
  if (dm && header->reordersView) PetscCall(RPipeMatUseGridOrder(A));
  PetscCall(UnpackMapping(carrier, list, carrier->comm, dm, &rows));
  if (!header->sharesMapping) PetscCall(UnpackMapping(carrier, list, carrier->comm, dm, &columns));
  if (rows || columns) PetscCall(MatSetLocalToGlobalMapping(A, rows, header->sharesMapping ? rows : columns));
  PetscCall(RPipeNamesUnpack(list, (PetscObject)A));
  PetscCall(UnpackFunctions(list, (PetscBool)(lostDM && header->reordersView), (PetscObject)A));
  if (header->hidesOptions) *RPipeFunctionsOf((PetscObject)A).assemble = LostOptions;
  if (header->hidesOptions || !RPipeKnowsOptions()) { /* the two changes that need no assembly */
    PetscCall(MatSetOperation(A, MATOP_ZERO_ROWS, RPIPE_OPERATION(LostOptions)));
    PetscCall(MatSetOperation(A, MATOP_ZERO_ROWS_COLUMNS, RPIPE_OPERATION(LostOptions)));
  }
  PetscCall(ISLocalToGlobalMappingDestroy(&rows));
  PetscCall(ISLocalToGlobalMappingDestroy(&columns));
  PetscFunctionReturn(PETSC_SUCCESS);
}
