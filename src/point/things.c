#include <inttypes.h>
#include <petscdmda.h>
#include "point/things.h"
#include "redundancy/buffer.h"

_Static_assert(sizeof(RPipeThing) == 160 && sizeof(RPipeShare) == 64, "these are part of the stored format");

void RPipeObject(RPipeObjection *objection, const char format[], ...)
{
  va_list arguments;

  if (*objection->text) return;
  va_start(arguments, format);
  vsnprintf(objection->text, sizeof objection->text, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started */
  va_end(arguments);
}

PetscErrorCode RPipeObjectionShare(MPI_Comm comm, RPipeObjection *objection)
{
  PetscMPIInt first = INT_MAX;

  PetscFunctionBegin;
  if (*objection->text) PetscCallMPI(MPI_Comm_rank(comm, &first));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &first, 1, MPI_INT, MPI_MIN, comm));
  if (first < INT_MAX) PetscCallMPI(MPI_Bcast(objection->text, sizeof objection->text, MPI_CHAR, first, comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* NULL for the shell that PETSc's solvers make when the program gives them no DM. */
static PetscErrorCode GetMesh(Vec v, DM *mesh)
{
  PetscBool isShell;

  PetscFunctionBegin;
  PetscCall(VecGetDM(v, mesh));
  PetscCall(PetscObjectTypeCompare((PetscObject)*mesh, DMSHELL, &isShell));
  if (isShell) *mesh = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DescribeGrid(DM mesh, RPipeThing *thing, RPipeShare *share)
{
  DMDALocalInfo grid;
  PetscBool     isGrid;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)mesh, DMDA, &isGrid));
  if (!isGrid) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(DMDAGetLocalInfo(mesh, &grid));
  if ((PetscInt64)grid.mx * grid.my * grid.mz * grid.dof != thing->entries) PetscFunctionReturn(PETSC_SUCCESS); /* it has ghost points */
  memcpy(thing->grid, (PetscInt64[]){grid.mx, grid.my, grid.mz, grid.dof}, sizeof thing->grid);
  *share = (RPipeShare){share->start, share->count, {grid.xs, grid.ys, grid.zs}, {grid.xm, grid.ym, grid.zm}};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DescribeVector(MPI_Comm comm, Vec v, RPipeThing *thing, RPipeOwnThing *own)
{
  ISLocalToGlobalMapping mapping;
  const PetscInt        *indices;
  PetscInt               start, end, entries, mapped, blockSize;
  PetscBool              isNest;
  DM                     mesh;
  int                    relation;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(v, &start, &end));
  PetscCallMPI(MPI_Comm_compare(comm, PetscObjectComm((PetscObject)v), &relation));
  thing->kind = RPIPE_THING_LOCAL;
  thing->unit = sizeof(PetscScalar);
  own->share  = (RPipeShare){.count = end - start};
  if (relation != MPI_IDENT && relation != MPI_CONGRUENT) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(VecGetSize(v, &entries));
  PetscCall(GetMesh(v, &mesh));
  PetscCall(VecGetLocalToGlobalMapping(v, &mapping));
  PetscCall(PetscObjectTypeCompare((PetscObject)v, VECNEST, &isNest));
  thing->kind      = mesh || mapping || isNest ? RPIPE_THING_PARTITIONED : RPIPE_THING_PLAIN;
  thing->entries   = entries;
  own->share.start = start;
  PetscCall(DescribeGrid(mesh, thing, &own->share));
  own->numbering = RPipeChecksum(0, &own->share, sizeof own->share);
  if (thing->grid[0]) PetscFunctionReturn(PETSC_SUCCESS);
  if (mesh) PetscCall(PetscObjectGetId((PetscObject)mesh, &own->mesh));
  if (!mapping) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(ISLocalToGlobalMappingGetSize(mapping, &mapped));
  PetscCall(ISLocalToGlobalMappingGetBlockSize(mapping, &blockSize));
  PetscCall(ISLocalToGlobalMappingGetBlockIndices(mapping, &indices));
  if (mapped) own->numbering = RPipeChecksum(own->numbering, indices, mapped / blockSize * sizeof *indices);
  PetscCall(ISLocalToGlobalMappingRestoreBlockIndices(mapping, &indices));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool Exists(const RPipeKept *kept)
{
  return (PetscBool)(kept->isVector ? RPipeKeptVec(kept) != NULL : kept->address != NULL);
}

/* All but what takes communication. */
static PetscErrorCode DescribeLocally(MPI_Comm comm, RPipeThings *things)
{
  PetscInt i = 0;

  PetscFunctionBegin;
  things->count = 0;
  for (const RPipeKept *kept = RPipeKeptList(); kept; kept = kept->next) things->count += Exists(kept);
  PetscCall(PetscCalloc1(things->count, &things->all));
  PetscCall(PetscCalloc1(things->count, &things->own));
  for (const RPipeKept *kept = RPipeKeptList(); kept && i < things->count; kept = kept->next) {
    if (!Exists(kept)) continue;
    RPipeThing    *thing  = &things->all[i];
    RPipeOwnThing *own    = &things->own[i++];
    const size_t   length = strlen(kept->name);

    *thing = (RPipeThing){.kind = RPIPE_THING_BYTES, .unit = 1};
    *own   = (RPipeOwnThing){.kept = kept, .share.count = (PetscInt64)kept->size};
    if (length < sizeof thing->name) memcpy(thing->name, kept->name, length);
    else snprintf(thing->name, sizeof thing->name, "%.46s-%016" PRIx64, kept->name, RPipeChecksum(0, kept->name, length));
    if (kept->isVector) PetscCall(DescribeVector(comm, RPipeKeptVec(kept), thing, own));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static uint64_t Scramble(uint64_t bits)
{
  for (int round = 0; round < 3; round++) bits = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15U + 1;
  return bits;
}

/* The variety is that of one field, since fields that are each constant say nothing of the numbering. */
static PetscErrorCode MeasureFirstValues(MPI_Comm comm, Vec v, RPipeShare share, RPipeFirstValues *first)
{
  const PetscScalar *values;
  PetscInt           fields;
  double             sums[3] = {0};
  uint64_t           variety = 0;

  PetscFunctionBegin;
  PetscCall(VecGetBlockSize(v, &fields));
  PetscCall(VecGetArrayRead(v, &values));
  for (PetscInt64 i = 0; i < share.count; i++) {
    const double value = PetscRealPart(values[i]) + PetscImaginaryPart(values[i]);
    const union {
      float    value;
      uint32_t bits;
    } rounded = {(float)value};

    sums[0] += value * value;
    sums[1] += value;
    sums[2] += value * ((double)(Scramble(share.start + i) >> 11) * 0x1p-52 - 1);
    if (i % fields == 0) variety |= UINT64_C(1) << (Scramble(rounded.bits) >> 58);
  }
  PetscCall(VecRestoreArrayRead(v, &values));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, sums, 3, MPI_DOUBLE, MPI_SUM, comm));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &variety, 1, MPI_UINT64_T, MPI_BOR, comm));
  *first = (RPipeFirstValues){sums[0], sums[1], sums[2], variety};
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Two partitions of a mesh may have the same counts, but not the same points. */
static PetscErrorCode HashCoordinates(Vec v, uint64_t *hash)
{
  const PetscScalar *values;
  Vec                coordinates = NULL;
  PetscInt           count;
  DM                 mesh;

  PetscFunctionBegin;
  PetscCall(GetMesh(v, &mesh));
  if (mesh) PetscCall(DMGetCoordinatesLocal(mesh, &coordinates));
  if (!coordinates) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetLocalSize(coordinates, &count));
  PetscCall(VecGetArrayRead(coordinates, &values));
  if (count) *hash = RPipeChecksum(*hash, values, count * sizeof *values);
  PetscCall(VecRestoreArrayRead(coordinates, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeThingsDescribe(MPI_Comm comm, RPipeThings *things)
{
  RPipeObjection objection = {0};
  RPipeThings    ofFirst;
  PetscMPIInt    rank;
  char           here[32];

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCall(DescribeLocally(comm, things));
  PetscCall(RPipeThingsBroadcast(comm, 0, things, &ofFirst));
  snprintf(here, sizeof here, "on rank %d", rank);
  RPipeThingsCompareNames(&ofFirst, "on rank 0", things, here, &objection);
  for (PetscInt i = 0; i < things->count && !*objection.text; i++)
    if (things->all[i].kind != ofFirst.all[i].kind)
      RPipeObject(&objection, "\"%s\" is another kind of thing %s than on rank 0", things->all[i].name, here);
  PetscCall(RPipeThingsDestroy(&ofFirst));
  PetscCall(RPipeObjectionShare(comm, &objection));
  PetscCheck(!*objection.text, comm, PETSC_ERR_ARG_NOTSAMETYPE, "All ranks of a restart point must keep the same things, but %s",
             objection.text);

  for (PetscInt i = 0; i < things->count; i++) {
    const RPipeOwnThing *own   = &things->own[i];
    RPipeThing          *thing = &things->all[i];

    if (!RPipeThingIsSpread(thing)) continue;
    thing->partition = Scramble(own->numbering + rank);
    if (!thing->grid[0]) PetscCall(HashCoordinates(RPipeKeptVec(own->kept), &thing->partition));
    PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &thing->partition, 1, MPI_UINT64_T, MPI_BXOR, comm));
    PetscCall(MeasureFirstValues(comm, RPipeKeptVec(own->kept), own->share, &thing->first));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeThingsDestroy(RPipeThings *things)
{
  PetscFunctionBegin;
  PetscCall(PetscFree(things->all));
  PetscCall(PetscFree(things->own));
  things->count = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeThingsBroadcast(MPI_Comm comm, PetscMPIInt root, const RPipeThings *things, RPipeThings *copy)
{
  PetscMPIInt rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  *copy = (RPipeThings){.count = things->count};
  PetscCallMPI(MPI_Bcast(&copy->count, 1, MPIU_INT, root, comm));
  PetscCall(PetscMalloc1(copy->count, &copy->all));
  if (rank == root) PetscCall(PetscArraycpy(copy->all, things->all, copy->count));
  PetscCallMPI(MPI_Bcast(copy->all, (PetscMPIInt)(copy->count * sizeof *copy->all), MPI_BYTE, root, comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Both are in the registry's order, so where they first differ, the earlier name is the one that the other lacks. */
void RPipeThingsCompareNames(const RPipeThings *one, const char inOne[], const RPipeThings *other, const char inOther[],
                             RPipeObjection *objection)
{
  for (PetscInt i = 0; i < one->count || i < other->count; i++) {
    const int order = i >= one->count ? 1 : (i >= other->count ? -1 : strcmp(one->all[i].name, other->all[i].name));

    if (!order) continue;
    RPipeObject(objection, "\"%s\" is kept %s and not %s", (order < 0 ? one : other)->all[i].name, order < 0 ? inOne : inOther,
                order < 0 ? inOther : inOne);
    return;
  }
}

PetscErrorCode RPipeThingsCheck(MPI_Comm comm, const RPipeThings *things, RPipeObjection *objection)
{
  RPipeThings now;

  PetscFunctionBegin;
  PetscCall(DescribeLocally(comm, &now));
  RPipeThingsCompareNames(things, "at the first call", &now, "now", objection);
  for (PetscInt i = 0; i < now.count && !*objection->text; i++) {
    const RPipeOwnThing *was = &things->own[i], *is = &now.own[i];

    if (things->all[i].unit != now.all[i].unit || was->share.count != is->share.count || was->numbering != is->numbering ||
        was->mesh != is->mesh)
      RPipeObject(objection, "\"%s\" has another size or layout than at the first call", now.all[i].name);
  }
  PetscCall(RPipeThingsDestroy(&now));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeThingsInherit(RPipeThings *things, const RPipeThings *before, RPipeObjection *objection)
{
  RPipeThingsCompareNames(before, "at the first call", things, "now", objection);
  for (PetscInt i = 0; i < things->count && !*objection->text; i++) {
    const RPipeThing *was   = &before->all[i];
    RPipeThing       *thing = &things->all[i];

    if (thing->unit != was->unit || (RPipeThingIsSpread(thing) && thing->entries != was->entries))
      RPipeObject(objection, "\"%s\" has another size or layout than at the first call", thing->name);
    /* One that the program has partitioned anew has a numbering of its own, and no first values in it. */
    if (thing->kind == RPIPE_THING_PARTITIONED && thing->partition != was->partition) thing->first = (RPipeFirstValues){0};
    else if (RPipeThingIsSpread(thing)) {
      thing->kind      = was->kind;
      thing->partition = was->partition;
      thing->first     = was->first;
    }
  }
}
