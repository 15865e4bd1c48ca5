/* A buffer is one rank's part of something, as labelled bytes that need no communicator and so outlive it. */
#ifndef RPIPE_BUFFER_H
#define RPIPE_BUFFER_H

#include <petscvec.h>
#include "compat.h"

typedef enum {
  RPIPE_KIND_CHECKPOINT, /* the rollback state; state files hold this value */
  RPIPE_KIND_PATTERNS,   /* where Amat and Pmat have entries */
  RPIPE_KIND_VALUES,     /* the rest of them, which may change more often */
  RPIPE_KIND_SOLVE,      /* b, the settings and the application's state */
  RPIPE_KIND_FOR_FILES,  /* a checkpoint or a solution that is held only until it is written */
  RPIPE_KIND_ROW_LIST,
  RPIPE_KIND_COUNT
} RPipeKind;

/* When a buffer was packed. */
typedef struct {
  PetscInt64 epoch; /* repairs of the communicator until then */
  PetscInt64 count; /* grows with each checkpoint of a solve in that epoch */
  PetscInt64 ranks; /* in place of those two for a matrix, which serves until the job shrinks */
} RPipeGeneration;

static inline PetscBool RPipeIsOlder(RPipeGeneration a, RPipeGeneration b)
{
  if (a.ranks != b.ranks) return (PetscBool)(a.ranks > b.ranks);
  return (PetscBool)(a.epoch != b.epoch ? a.epoch < b.epoch : a.count < b.count);
}

static inline PetscBool RPipeIsSameGeneration(RPipeGeneration a, RPipeGeneration b)
{
  return (PetscBool)(a.epoch == b.epoch && a.count == b.count && a.ranks == b.ranks);
}

/* The first bytes of a buffer. The parts that belong together have the same kind and generation. */
typedef struct {
  PetscInt64      kind;
  RPipeGeneration generation;
  PetscInt64      part, parts, firstRow, rows;
} RPipeLabel;

typedef struct RPipeBuffer {
  union {
    char       *bytes;
    RPipeLabel *label;
  };
  size_t              size, capacity, cursor;
  PetscBool           own;      /* packed here, not a copy held for another rank */
  PetscBool           inFlight; /* MPI may still use the bytes */
  PetscBool           fleeting; /* only the label is to stay once it has been sent */
  PetscBool           borrowed; /* the bytes are another buffer's */
  void               *source;   /* if not NULL, the items can be packed again from this, and need not be here */
  struct RPipeBuffer *next;
} RPipeBuffer;

/* Makes *buffer, or empties it for another use. */
PetscErrorCode RPipeBufferStart(RPipeLabel label, RPipeBuffer **buffer);
PetscErrorCode RPipeBufferResize(RPipeBuffer *buffer, size_t size);
/* Makes room for about so many more bytes at once, which saves moving the buffer as it grows. */
PetscErrorCode RPipeBufferExpect(RPipeBuffer *buffer, size_t bytes);
PetscErrorCode RPipeBufferDestroyList(RPipeBuffer **list);

/* Frees all but the label. */
PetscErrorCode RPipeBufferHollow(RPipeBuffer *buffer);

/* Puts a buffer that reads the lender's bytes at the head of the list. */
PetscErrorCode RPipeBufferBorrow(const RPipeBuffer *lender, RPipeBuffer **list);

/* A buffer is a sequence of items, each an array of bytes. Reserve gives room that is valid until the next item is added. */
PetscErrorCode RPipeBufferReserve(RPipeBuffer *buffer, size_t bytes, void *room);
PetscErrorCode RPipeBufferPut(RPipeBuffer *buffer, const void *data, size_t bytes);
PetscErrorCode RPipeBufferPutString(RPipeBuffer *buffer, const char text[]);
PetscErrorCode RPipeBufferPutVec(RPipeBuffer *buffer, Vec v);

/* The next item, in place. bytes may be NULL. */
PetscErrorCode RPipeBufferNext(RPipeBuffer *buffer, void *data, size_t *bytes);
/* Copies the next item into this rank's rows of v, which it must fill. */
PetscErrorCode RPipeBufferNextVec(RPipeBuffer *buffer, Vec v);
void           RPipeBufferRewind(RPipeBuffer *buffer);

/*
  A rank that takes over several parts reads their list in step. Get gives an item that is the same in all of them, in
  place; a string that was NULL comes back so. Join concatenates the items into memory that the caller frees.
*/
PetscErrorCode RPipeBuffersGet(RPipeBuffer *list, void *data, size_t *bytes);
PetscErrorCode RPipeBuffersJoin(RPipeBuffer *list, size_t unit, void *array, PetscInt *count);
PetscErrorCode RPipeBuffersJoinVec(RPipeBuffer *list, MPI_Comm comm, Vec *v);

/* checksum.c. Runs at the speed of memory, where zlib's CRC-32 would cost more than the write. Part of the stored format. */
uint64_t RPipeChecksum(uint64_t seed, const void *bytes, size_t size);

/* pages.c. The first touch of a large array costs more than sending it, unless its pages are large. */
void RPipeAskForHugePages(const void *array, size_t bytes);
/* The whole pages inside the array go back to the system, and read as zeros from then on. The addresses stay valid. */
void RPipeReturnPages(const void *array, size_t bytes);

#endif
