#include "redundancy/rows.h"
#include "redundancy/scatter.h"

#define MAX_WIDTH 2

/* The global rows of A's halo, for the types whose product is just that of two blocks. */
static PetscErrorCode FindHalo(RPipeScatter *s)
{
  const PetscInt *blocks = NULL;
  PetscInt        bs     = 1;
  PetscBool       aij, baij;
  Mat             offDiagonalBlock;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)s->A, MATMPIAIJ, &aij));
  PetscCall(PetscObjectTypeCompare((PetscObject)s->A, MATMPIBAIJ, &baij));
  s->getBlocks = aij ? MatMPIAIJGetSeqAIJ : (baij ? MatMPIBAIJGetSeqBAIJ : NULL);
  if (s->getBlocks) PetscCall(s->getBlocks(s->A, NULL, &offDiagonalBlock, &blocks));
  if (baij) PetscCall(MatGetBlockSize(s->A, &bs));
  if (blocks) PetscCall(MatGetSize(offDiagonalBlock, NULL, &s->haloCount));
  PetscCall(PetscMalloc1(s->haloCount + 1, &s->haloRows));
  for (PetscInt i = 0; blocks && i < s->haloCount; i++) s->haloRows[i] = blocks[i / bs] * bs + i % bs;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CreateStarForest(Mat A, PetscInt count, const PetscInt rows[], PetscSF *sf)
{
  PetscLayout columns;

  PetscFunctionBegin;
  PetscCall(MatGetLayouts(A, NULL, &columns));
  PetscCall(PetscSFCreate(PetscObjectComm((PetscObject)A), sf));
  PetscCall(PetscSFSetType(*sf, PETSCSFBASIC));
  PetscCall(PetscSFSetGraphLayout(*sf, columns, count, NULL, PETSC_COPY_VALUES, rows));
  PetscCall(PetscSFSetUp(*sf));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A buffer for each partner, with the global rows that it must receive besides its halo. */
static PetscErrorCode ListExtras(const RPipeScatter *s, const RPipePartners *b, RPipeBuffer *lists[])
{
  PetscInt       rows, first;
  RPipeHalo      halo;
  PetscSF        sf;
  PetscBool     *extra;
  RPipeRankCount receivers;

  PetscFunctionBegin;
  PetscCall(MatGetLocalSize(s->A, NULL, &rows));
  PetscCall(MatGetOwnershipRangeColumn(s->A, &first, NULL));
  PetscCall(CreateStarForest(s->A, s->haloCount, s->haloRows, &sf));
  PetscCall(PetscSFGetLeafRanks(sf, &receivers, &halo.ranks, &halo.offsets, &halo.rows));
  halo.count = receivers;
  PetscCall(PetscMalloc1(b->placement.copies * rows + 1, &extra));
  PetscCall(RPipePlanExtras(&b->placement, b->partners, &halo, rows, extra));
  for (PetscInt k = 0; k < b->placement.copies; k++) {
    PetscInt count = 0, *list;

    for (PetscInt i = 0; i < rows; i++) count += extra[k * rows + i];
    PetscCall(RPipeBufferStart((RPipeLabel){.kind = RPIPE_KIND_ROW_LIST}, &lists[k]));
    PetscCall(RPipeBufferReserve(lists[k], count * sizeof *list, &list));
    for (PetscInt i = 0; i < rows; i++)
      if (extra[k * rows + i]) *list++ = first + i;
  }
  PetscCall(PetscFree(extra));
  PetscCall(PetscSFDestroy(&sf));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* With the held rows in order, each neighbour's message lands in place, and a run of rows is sent without packing. */
static PetscErrorCode Build(RPipeScatter *s, const RPipePartners *b)
{
  RPipeBuffer **lists, *received;
  PetscInt      extraCount, *extraRows;

  PetscFunctionBegin;
  PetscCall(PetscCalloc1(b->placement.copies, &lists));
  PetscCall(ListExtras(s, b, lists));
  PetscCall(RPipeExchange(b->comm, b->tag, b->placement.copies, b->partners, lists, b->clientCount, b->clients, &received));
  PetscCall(RPipeBuffersJoin(received, sizeof *extraRows, &extraRows, &extraCount));
  PetscCall(PetscMalloc1(s->haloCount + extraCount, &s->heldRows));
  PetscCall(PetscMalloc1(s->haloCount, &s->haloPlaces));
  for (PetscInt h = 0, e = 0; h < s->haloCount || e < extraCount; s->heldCount++) {
    if (h < s->haloCount && (e == extraCount || s->haloRows[h] < extraRows[e])) {
      s->haloPlaces[h]          = s->heldCount;
      s->heldRows[s->heldCount] = s->haloRows[h++];
    } else s->heldRows[s->heldCount] = extraRows[e++];
  }
  PetscCall(CreateStarForest(s->A, s->heldCount, s->heldRows, &s->sf));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, s->haloCount, &s->halo));
  for (PetscInt k = 0; k < b->placement.copies; k++) PetscCall(RPipeBufferDestroyList(&lists[k]));
  PetscCall(RPipeBufferDestroyList(&received));
  PetscCall(PetscFree(extraRows));
  PetscCall(PetscFree(lists));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeScatterReshape(RPipeScatter *s, PetscInt depth, PetscInt width)
{
  PetscFunctionBegin;
  PetscCheck(width <= MAX_WIDTH, PETSC_COMM_SELF, PETSC_ERR_SUP, "Cannot copy %" PetscInt_FMT " vectors in a step", width);
  if (depth * width > s->slots) {
    s->slots = depth * width;
    PetscCall(PetscFree(s->held));
    PetscCall(PetscCalloc1((size_t)s->slots * s->heldCount + 1, &s->held));
  }
  s->depth     = depth;
  s->width     = width;
  s->wholeStep = -1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeScatterSetUp(Mat A, const RPipePartners *partners, PetscInt depth, PetscInt width, RPipeScatter **scatter)
{
  RPipeScatter  fresh = {.A = A};
  RPipeScatter *s     = *scatter;
  int           fits;

  PetscFunctionBegin;
  PetscCall(PetscObjectGetId((PetscObject)A, &fresh.id));
  PetscCall(RPipeMatGetState(A, &fresh.state));
  /* All ranks find the same here, as they do when PETSc asks whether a preconditioner is up to date. */
  if (s && s->id == fresh.id && s->state == fresh.state) PetscFunctionReturn(RPipeScatterReshape(s, depth, width));
  PetscCall(RPipeMatSetUpLayouts(A));
  PetscCall(FindHalo(&fresh));
  fits = s && s->haloCount == fresh.haloCount && !memcmp(s->haloRows, fresh.haloRows, s->haloCount * sizeof(PetscInt));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &fits, 1, MPI_INT, MPI_MIN, partners->comm));
  if (s && fits) {
    s->A         = A;
    s->getBlocks = fresh.getBlocks;
    s->id        = fresh.id;
    s->state     = fresh.state;
    PetscCall(PetscFree(fresh.haloRows));
  } else {
    PetscCall(RPipeScatterDestroy(scatter));
    PetscCall(PetscNew(&s));
    *s = fresh;
    PetscCall(Build(s, partners));
    *scatter = s;
  }
  PetscCall(RPipeScatterReshape(s, depth, width));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeScatterDestroy(RPipeScatter **scatter)
{
  RPipeScatter *s = *scatter;

  PetscFunctionBegin;
  if (!s) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscSFDestroy(&s->sf));
  PetscCall(VecDestroy(&s->halo));
  PetscCall(PetscFree(s->heldRows));
  PetscCall(PetscFree(s->haloRows));
  PetscCall(PetscFree(s->haloPlaces));
  PetscCall(PetscFree(s->held));
  PetscCall(PetscFree(*scatter));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode AddHalo(RPipeScatter *s, Mat offDiagonalBlock, const PetscScalar held[], Vec product)
{
  PetscScalar *halo;

  PetscFunctionBegin;
  if (!s->haloCount) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetArrayWrite(s->halo, &halo));
  for (PetscInt i = 0; i < s->haloCount; i++) halo[i] = held[s->haloPlaces[i]];
  PetscCall(VecRestoreArrayWrite(s->halo, &halo));
  PetscCall(RPipeMatMultAddUnlogged(offDiagonalBlock, s->halo, product));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeScatterMult(RPipeScatter *s, PetscInt step, const Vec vectors[], Vec product)
{
  const PetscScalar *values[MAX_WIDTH];
  const PetscInt     width         = s->width;
  Mat                diagonalBlock = NULL, offDiagonalBlock = NULL;

  PetscFunctionBegin;
  if (s->getBlocks) PetscCall(s->getBlocks(s->A, &diagonalBlock, &offDiagonalBlock, NULL));
  if (diagonalBlock) PetscCall(PetscLogEventBegin(RPipeMatMultEvent(), s->A, vectors[0], product, 0));
  for (PetscInt v = 0; v < width; v++) {
    PetscCall(VecGetArrayRead(vectors[v], &values[v]));
    PetscCall(PetscSFBcastBegin(s->sf, MPIU_SCALAR, values[v], RPipeScatterHeld(s, step, v), MPI_REPLACE));
  }
  if (diagonalBlock) PetscCall(RPipeMatMultUnlogged(diagonalBlock, vectors[0], product));
  else PetscCall(MatMult(s->A, vectors[0], product));
  for (PetscInt v = 0; v < width; v++) {
    PetscCall(PetscSFBcastEnd(s->sf, MPIU_SCALAR, values[v], RPipeScatterHeld(s, step, v), MPI_REPLACE));
    PetscCall(VecRestoreArrayRead(vectors[v], &values[v]));
  }
  s->wholeStep = step;
  PetscCall(AddHalo(s, offDiagonalBlock, RPipeScatterHeld(s, step, 0), product));
  if (diagonalBlock) PetscCall(PetscLogEventEnd(RPipeMatMultEvent(), s->A, vectors[0], product, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}
