/* Buffers on their way between ranks. A receiver does not know their sizes, so it must look for them before they can arrive in full. */
#ifndef RPIPE_TRANSFER_H
#define RPIPE_TRANSFER_H

#include "redundancy/buffer.h"

/* Transfers with one tag must be accepted in the order in which they began. A death abandons one, with all that it points to. */
typedef struct {
  MPI_Comm      comm;
  PetscMPIInt   tag;
  PetscInt      sends, receives, accepted;
  PetscMPIInt  *from;
  RPipeBuffer **out, **in;
  PetscInt64   *words; /* of each that goes out */
  MPI_Request  *requests;
  PetscMPIInt   requestCount;
} RPipeTransfer;

typedef struct {
  MPI_Comm           comm;
  PetscMPIInt        tag;
  PetscInt           sends, receives;
  const PetscMPIInt *to, *from;
  PetscBool          isFar; /* so a handshake takes long */
} RPipeRoute;

/* Makes one whose out[] and in[] are NULL. The caller fills out[], and in[] with any buffers whose memory is to be used. */
PetscErrorCode RPipeTransferCreate(const RPipeRoute *route, RPipeTransfer **transfer);
/* For an out[k] that is NULL, the receiver's buffer stays as it is. */
PetscErrorCode RPipeTransferStart(RPipeTransfer *transfer, const RPipeRoute *route);
/* Makes room for what is coming; and then sees whether all has come and gone. Each either waits, or only looks. */
PetscErrorCode RPipeTransferAccept(RPipeTransfer *transfer, PetscBool waits, PetscBool *done);
PetscErrorCode RPipeTransferFinish(RPipeTransfer *transfer, PetscBool waits, PetscBool *done);
/* Once it is finished. Gives the list of the buffers that came in, in order. */
PetscErrorCode RPipeTransferDestroy(RPipeTransfer **transfer, RPipeBuffer **in);

/* All of that at once. */
PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeBuffer *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeBuffer **in);

#endif
