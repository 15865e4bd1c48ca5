/* What the kept things are, apart from their values: enough to tell whether a stored point fits them. */
#ifndef RPIPE_THINGS_H
#define RPIPE_THINGS_H

#include "keep/registry.h"

/* Points hold these values, and the next three structures as they stand (share/doc/restart-points.md). */
typedef enum {
  RPIPE_THING_BYTES,
  RPIPE_THING_LOCAL,      /* a vector on another communicator, whose entries count as a rank's bytes */
  RPIPE_THING_PLAIN,      /* a vector whose global index means the same in any layout */
  RPIPE_THING_PARTITIONED /* one with a DM, a local numbering or a nest, whose global index may follow the partition */
} RPipeThingKind;

/* A vector's values at the first call of a launch, which show how that launch numbers the unknowns. */
typedef struct {
  double   square, sum; /* which no renumbering changes */
  double   projection;  /* on a fixed random vector */
  uint64_t variety;     /* a bit for each of 64 classes of values that occurs */
} RPipeFirstValues;

/* The same on all ranks. */
typedef struct {
  char             name[64]; /* a long one ends in its hash */
  PetscInt64       kind;
  PetscInt64       unit, entries; /* bytes an entry; and their number, in a vector on the point's communicator */
  PetscInt64       grid[4];       /* a DMDA's three sizes and its fields, or zeros */
  uint64_t         partition;     /* a hash of the ranks' shares, their local numberings and their meshes */
  RPipeFirstValues first;
} RPipeThing;

/* One rank's entries of a thing. */
typedef struct {
  PetscInt64 start, count;
  PetscInt64 corner[3], width[3]; /* in the grid */
} RPipeShare;

typedef struct {
  const RPipeKept *kept;
  RPipeShare       share;
  uint64_t         numbering; /* a hash of the share and the local numbering */
  PetscObjectId    mesh;
} RPipeOwnThing;

typedef struct {
  PetscInt       count;
  RPipeThing    *all;
  RPipeOwnThing *own; /* NULL in a stored description */
} RPipeThings;

/* Why a point cannot be stored or taken, for the user; or empty. */
typedef struct {
  char text[400];
} RPipeObjection;

/* The first one stands. */
void RPipeObject(RPipeObjection *objection, const char format[], ...) __attribute__((format(printf, 2, 3)));
/* Collective. Gives all ranks the objection of the first that has one. */
PetscErrorCode RPipeObjectionShare(MPI_Comm comm, RPipeObjection *objection);

/* Collective. Describes what is kept now. It is an error if the ranks keep different names. */
PetscErrorCode RPipeThingsDescribe(MPI_Comm comm, RPipeThings *things);
PetscErrorCode RPipeThingsDestroy(RPipeThings *things);
/* Collective. Gives every rank the root's description, without the ranks' own shares. */
PetscErrorCode RPipeThingsBroadcast(MPI_Comm comm, PetscMPIInt root, const RPipeThings *things, RPipeThings *copy);

/* Objects if the two have different names. Each text says where the things of one are kept. */
void RPipeThingsCompareNames(const RPipeThings *one, const char inOne[], const RPipeThings *other, const char inOther[],
                             RPipeObjection *objection);
/* Not collective. Objects if what this rank keeps is no longer as described. */
PetscErrorCode RPipeThingsCheck(MPI_Comm comm, const RPipeThings *things, RPipeObjection *objection);
/* After a recovery in place, whose vectors have new layouts but the old numbering: takes over what was known of that numbering. */
void RPipeThingsInherit(RPipeThings *things, const RPipeThings *before, RPipeObjection *objection);

static inline PetscBool RPipeThingIsSpread(const RPipeThing *thing)
{
  return (PetscBool)(thing->kind >= RPIPE_THING_PLAIN);
}

#endif
