/* A DMDA is made again with the same layout, as long as spares replace the dead. Any other DM is lost. */
#include <petscdmda.h>
#include "inplace/carry.h"

typedef struct {
  char type[RPIPE_NAME_SIZE]; /* empty if there is no DM */
  int  grid;                  /* its place among the carrier's, or -1 */
  int  isFirstUse;            /* so its description follows */
} Reference;

typedef struct {
  PetscInt              dimension, points[3], ranks[3], fields, stencilWidth, refinement[3], outputNumber;
  PetscReal             outputValue;
  DMBoundaryType        boundaries[3];
  DMDAStencilType       stencil;
  DMDAInterpolationType interpolation;
  DMDAElementType       element;
  char                  vecType[RPIPE_NAME_SIZE], matType[RPIPE_NAME_SIZE];
  PetscBool             hasCoordinates[2]; /* global and local: the program may have changed the ghosts' */
} Grid;

static PetscErrorCode PackGrid(DM da, RPipeBuffer *buffer)
{
  Grid            g = {0};
  const PetscInt *ranges[3];
  const char     *name;
  Vec             coordinates[2];

  PetscFunctionBegin;
  PetscCall(DMDAGetInfo(da, &g.dimension, &g.points[0], &g.points[1], &g.points[2], &g.ranks[0], &g.ranks[1], &g.ranks[2], &g.fields,
                        &g.stencilWidth, &g.boundaries[0], &g.boundaries[1], &g.boundaries[2], &g.stencil));
  PetscCall(DMDAGetRefinementFactor(da, &g.refinement[0], &g.refinement[1], &g.refinement[2]));
  PetscCall(DMDAGetInterpolationType(da, &g.interpolation));
  PetscCall(DMDAGetElementType(da, &g.element));
  PetscCall(DMGetOutputSequenceNumber(da, &g.outputNumber, &g.outputValue));
  PetscCall(DMGetVecType(da, &name));
  RPipeCopyName(g.vecType, name);
  PetscCall(DMGetMatType(da, &name));
  RPipeCopyName(g.matType, name);
  RPipeDMPeekCoordinates(da, coordinates);
  for (int k = 0; k < 2; k++) g.hasCoordinates[k] = (PetscBool)(coordinates[k] != NULL);
  PetscCall(RPipeBufferPut(buffer, &g, sizeof g));
  PetscCall(DMDAGetOwnershipRanges(da, &ranges[0], &ranges[1], &ranges[2]));
  for (PetscInt k = 0; k < g.dimension; k++) PetscCall(RPipeBufferPut(buffer, ranges[k], g.ranks[k] * sizeof(PetscInt)));
  PetscCall(RPipeNamesPack((PetscObject)da, buffer));
  for (PetscInt k = 0; k < g.fields + g.dimension; k++) {
    PetscCall(k < g.fields ? DMDAGetFieldName(da, k, &name) : DMDAGetCoordinateName(da, k - g.fields, &name));
    PetscCall(RPipeBufferPutString(buffer, name));
  }
  for (int k = 0; k < 2; k++)
    if (coordinates[k]) PetscCall(RPipeBufferPutVec(buffer, coordinates[k]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDMPack(RPipeCarrier *carrier, DM dm, RPipeBuffer *buffer)
{
  Reference reference = {0};
  int       relation  = MPI_UNEQUAL;

  PetscFunctionBegin;
  if (dm) RPipeCopyName(reference.type, ((PetscObject)dm)->type_name ? ((PetscObject)dm)->type_name : "unset");
  while (reference.grid < carrier->gridCount && carrier->grids[reference.grid] != dm) reference.grid++;
  if (dm && !strcmp(reference.type, DMDA) && RPipeDMIsPlain(dm))
    PetscCallMPI(MPI_Comm_compare(PetscObjectComm((PetscObject)dm), carrier->comm, &relation));
  if ((relation != MPI_IDENT && relation != MPI_CONGRUENT) || reference.grid == RPIPE_MOST_GRIDS) reference.grid = -1;
  reference.isFirstUse = reference.grid == carrier->gridCount;
  PetscCall(RPipeBufferPut(buffer, &reference, sizeof reference));
  if (!reference.isFirstUse) PetscFunctionReturn(PETSC_SUCCESS);
  carrier->grids[carrier->gridCount++] = dm;
  PetscCall(PackGrid(dm, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CreateGrid(MPI_Comm comm, const Grid *g, const PetscInt *const ranges[3], DM *da)
{
  PetscFunctionBegin;
  PetscCall(DMDACreate(comm, da));
  PetscCall(DMSetOptionsPrefix(*da, "rpipe_grid_")); /* or the set-up would obey -dm_view once more */
  PetscCall(DMSetDimension(*da, g->dimension));
  PetscCall(DMDASetSizes(*da, g->points[0], g->points[1], g->points[2]));
  PetscCall(DMDASetNumProcs(*da, g->ranks[0], g->ranks[1], g->ranks[2]));
  PetscCall(DMDASetBoundaryType(*da, g->boundaries[0], g->boundaries[1], g->boundaries[2]));
  PetscCall(DMDASetDof(*da, g->fields));
  PetscCall(DMDASetStencilType(*da, g->stencil));
  PetscCall(DMDASetStencilWidth(*da, g->stencilWidth));
  PetscCall(DMDASetOwnershipRanges(*da, ranges[0], ranges[1], ranges[2]));
  PetscCall(DMDASetRefinementFactor(*da, g->refinement[0], g->refinement[1], g->refinement[2]));
  PetscCall(DMDASetInterpolationType(*da, g->interpolation));
  PetscCall(DMDASetElementType(*da, g->element));
  PetscCall(DMSetOutputSequenceNumber(*da, g->outputNumber, g->outputValue));
  PetscCall(DMSetVecType(*da, g->vecType));
  PetscCall(DMSetMatType(*da, g->matType));
  PetscCall(DMSetUp(*da));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackCoordinates(RPipeBuffer *part, const Grid *g, PetscBool local, DM da)
{
  DM  layout;
  Vec coordinates;

  PetscFunctionBegin;
  if (local && g->hasCoordinates[0]) { /* setting the local ones would drop the global */
    PetscCall(DMGetCoordinatesLocal(da, &coordinates));
    PetscCall(RPipeBufferNextVec(part, coordinates));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(DMGetCoordinateDM(da, &layout));
  PetscCall(local ? DMCreateLocalVector(layout, &coordinates) : DMCreateGlobalVector(layout, &coordinates));
  PetscCall(PetscObjectSetName((PetscObject)coordinates, "coordinates"));
  PetscCall(RPipeBufferNextVec(part, coordinates));
  PetscCall(local ? DMSetCoordinatesLocal(da, coordinates) : DMSetCoordinates(da, coordinates));
  PetscCall(VecDestroy(&coordinates));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* On fewer ranks it only reads past the description. */
static PetscErrorCode UnpackGrid(const RPipeCarrier *carrier, RPipeBuffer *list, DM *da)
{
  const Grid     *g;
  const PetscInt *ranges[3] = {NULL};
  const char     *name;

  PetscFunctionBegin;
  *da = NULL;
  PetscCall(RPipeBuffersGet(list, &g, NULL));
  for (PetscInt k = 0; k < g->dimension; k++) PetscCall(RPipeBuffersGet(list, &ranges[k], NULL));
  if (!carrier->shrunk) PetscCall(CreateGrid(carrier->comm, g, ranges, da));
  PetscCall(RPipeNamesUnpack(list, (PetscObject)*da));
  for (PetscInt k = 0; k < g->fields + g->dimension; k++) {
    PetscCall(RPipeBuffersGet(list, &name, NULL));
    if (*da && name) PetscCall(k < g->fields ? DMDASetFieldName(*da, k, name) : DMDASetCoordinateName(*da, k - g->fields, name));
  }
  for (int k = 0; k < 2; k++)
    if (g->hasCoordinates[k]) PetscCall(*da ? UnpackCoordinates(list, g, (PetscBool)k, *da) : RPipeBuffersGet(list, &name, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDMUnpack(RPipeCarrier *carrier, RPipeBuffer *list, DM *dm, PetscBool *lost)
{
  const Reference *reference;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &reference, NULL));
  if (*reference->type && carrier->shrunk && carrier->mayShrink != PETSC_BOOL3_TRUE && RPipeRestartIsLeft())
    RPipeEndLaunch("no spare is left, and the program's DM does not fit fewer ranks; see -ksp_rpipe_shrink");
  if (reference->isFirstUse) PetscCall(UnpackGrid(carrier, list, &carrier->grids[carrier->gridCount++]));
  PetscAssert(reference->grid < carrier->gridCount, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A DMDA is used before its description");
  *dm   = reference->grid < 0 ? NULL : carrier->grids[reference->grid];
  *lost = (PetscBool)(*reference->type && !*dm);
  if (*lost) RPipeCopyName(carrier->lostDM, reference->type);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* PETSc does not export the two functions, so they come from the matrix of a grid with one point on each rank. */
PetscErrorCode RPipeMatUseGridOrder(Mat A)
{
  const MatOperation operations[] = {MATOP_VIEW, MATOP_LOAD};
  RPipeOperation    *function;
  DM                 line;
  Mat                model;

  PetscFunctionBegin;
  PetscCall(DMDACreate1d(PetscObjectComm((PetscObject)A), DM_BOUNDARY_NONE, PetscGlobalSize, 1, 0, NULL, &line));
  PetscCall(DMSetOptionsPrefix(line, "rpipe_grid_"));
  PetscCall(DMSetMatrixPreallocateOnly(line, PETSC_TRUE));
  PetscCall(DMSetUp(line));
  PetscCall(DMCreateMatrix(line, &model));
  for (int k = 0; k < 2; k++) {
    PetscCall(MatGetOperation(model, operations[k], &function));
    PetscCall(MatSetOperation(A, operations[k], function));
  }
  PetscCall(MatDestroy(&model));
  PetscCall(DMDestroy(&line));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCarrierFinish(RPipeCarrier *carrier)
{
  static PetscBool warned;

  PetscFunctionBegin;
  for (int k = 0; k < carrier->gridCount; k++) PetscCall(DMDestroy(&carrier->grids[k]));
  if (!*carrier->lostDM || warned) PetscFunctionReturn(PETSC_SUCCESS);
  warned = PETSC_TRUE;
  PetscCall(PetscFPrintf(carrier->comm, stderr,
                         "RPipe: the DM of type %s is lost in this recovery, and with it its ghost updates and the order of its views%s\n",
                         carrier->lostDM,
                         carrier->shrunk ? "; the rows keep their numbering, which a new DM on fewer ranks does not have" : ""));
  PetscFunctionReturn(PETSC_SUCCESS);
}
