/* A parcel is one rank's part of something, as labelled bytes that need no communicator and so outlive it. */
#ifndef RPIPE_PARCEL_H
#define RPIPE_PARCEL_H

#include <petscvec.h>
#include "compat.h"

typedef enum {
  RPIPE_PARCEL_CHECKPOINT, /* the rollback state; state files hold this value */
  RPIPE_PARCEL_MATRICES,   /* the rows of Amat and Pmat */
  RPIPE_PARCEL_SOLVE,      /* b, the settings and the application's state */
  RPIPE_PARCEL_ROW_LIST
} RPipeParcelKind;

/* The first bytes of a parcel. The parts that belong together have the same kind and stamp, and a newer stamp is larger. */
typedef struct {
  PetscInt64 kind, stamp, part, parts, firstRow, rows;
} RPipeLabel;

typedef struct RPipeParcel {
  union {
    char       *bytes;
    RPipeLabel *label;
  };
  size_t              size, capacity, cursor;
  PetscBool           own;      /* packed here, not a copy held for another rank */
  PetscBool           inFlight; /* MPI may still use the bytes */
  struct RPipeParcel *next;
} RPipeParcel;

/* Makes *parcel, or empties it for another use. */
PetscErrorCode RPipeParcelStart(RPipeLabel label, RPipeParcel **parcel);
PetscErrorCode RPipeParcelResize(RPipeParcel *parcel, size_t size);
/* Makes room for about so many more bytes at once, which saves moving the parcel as it grows. */
PetscErrorCode RPipeParcelExpect(RPipeParcel *parcel, size_t bytes);
PetscErrorCode RPipeParcelDestroyList(RPipeParcel **list);

/* A parcel is a sequence of items, each an array of bytes. Reserve gives room that is valid until the next item is added. */
PetscErrorCode RPipeParcelReserve(RPipeParcel *parcel, size_t bytes, void *room);
PetscErrorCode RPipeParcelPut(RPipeParcel *parcel, const void *data, size_t bytes);
PetscErrorCode RPipeParcelPutString(RPipeParcel *parcel, const char text[]);
PetscErrorCode RPipeParcelPutVec(RPipeParcel *parcel, Vec v);

/* The next item, in place. bytes may be NULL. */
PetscErrorCode RPipeParcelNext(RPipeParcel *parcel, void *data, size_t *bytes);
void           RPipeParcelRewind(RPipeParcel *parcel);

/*
  A rank that takes over several parts reads their list in step. Get gives an item that is the same in all of them, in
  place; a string that was NULL comes back so. Join concatenates the items into memory that the caller frees.
*/
PetscErrorCode RPipeParcelsGet(RPipeParcel *list, void *data, size_t *bytes);
PetscErrorCode RPipeParcelsJoin(RPipeParcel *list, size_t unit, void *array, PetscInt *count);
PetscErrorCode RPipeParcelsJoinVec(RPipeParcel *list, MPI_Comm comm, Vec *v);

#endif
