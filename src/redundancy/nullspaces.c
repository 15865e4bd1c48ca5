#include "redundancy/matrixcopy.h"

static const struct {
  PetscErrorCode (*get)(Mat, MatNullSpace *);
  PetscErrorCode (*set)(Mat, MatNullSpace);
} nullSpaces[] = {
  {MatGetNullSpace, MatSetNullSpace}, {MatGetTransposeNullSpace, MatSetTransposeNullSpace}, {MatGetNearNullSpace, MatSetNearNullSpace}};

typedef struct {
  PetscInt  vectors;
  PetscBool hasConstant, exists;
} NullSpaceHeader;

PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    NullSpaceHeader header = {0};
    MatNullSpace    space;
    const Vec      *vectors = NULL;

    PetscCall(nullSpaces[k].get(A, &space));
    header.exists = (PetscBool)(space != NULL);
    if (space) PetscCall(MatNullSpaceGetVecs(space, &header.hasConstant, &header.vectors, &vectors));
    PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
    for (PetscInt i = 0; vectors && i < header.vectors; i++) PetscCall(RPipeBufferPutVec(buffer, vectors[i]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNullSpacesUnpack(RPipeBuffer *list, MPI_Comm comm, Mat A)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    const NullSpaceHeader *header;
    MatNullSpace           space, own = NULL;
    Vec                   *vectors;

    PetscCall(RPipeBuffersGet(list, &header, NULL));
    if (!header->exists) continue;
    PetscCall(PetscMalloc1(header->vectors, &vectors));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(RPipeBuffersJoinVec(list, comm, &vectors[i]));
    PetscCall(MatNullSpaceCreate(comm, header->hasConstant, header->vectors, vectors, &space));
    if (A) PetscCall(nullSpaces[k].get(A, &own));
    if (A && !own) PetscCall(nullSpaces[k].set(A, space)); /* one that the application has set again may have a function */
    PetscCall(MatNullSpaceDestroy(&space));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(VecDestroy(&vectors[i]));
    PetscCall(PetscFree(vectors));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
