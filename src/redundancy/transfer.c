#include "redundancy/transfer.h"

/*
  MPI sends a long message only after a handshake, which takes three more crossings of the network. So a buffer goes to a far rank in
  pieces that need none, after a message of one word with its size. Beyond so many pieces the bytes take longer than the handshake.
*/
enum {
  PIECE_WORDS = 1000,
  MOST_PIECES = 128
};

PetscErrorCode RPipeTransferCreate(const RPipeRoute *route, RPipeTransfer **transfer)
{
  RPipeTransfer *t;

  PetscFunctionBegin;
  PetscCall(PetscNew(&t));
  *t = (RPipeTransfer){.comm = route->comm, .tag = route->tag, .sends = route->sends, .receives = route->receives};
  PetscCall(PetscCalloc4(t->sends, &t->out, t->sends, &t->words, t->receives, &t->in, t->receives, &t->from));
  PetscCall(PetscMalloc1((t->sends + t->receives) * (1 + MOST_PIECES), &t->requests));
  PetscCall(PetscArraycpy(t->from, route->from, t->receives));
  *transfer = t;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Send(RPipeTransfer *t, const void *bytes, PetscInt64 words, PetscMPIInt to)
{
  MPI_Request *request = &t->requests[t->requestCount++];

  PetscFunctionBegin;
  PetscCheck(words <= PETSC_MPI_INT_MAX, PETSC_COMM_SELF, PETSC_ERR_SUP, "A copy of %zu bytes is too large for MPI", 8 * (size_t)words);
  PetscCallMPI(MPI_Isend(bytes, (PetscMPIInt)words, MPIU_INT64, to, t->tag, t->comm, request));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTransferStart(RPipeTransfer *t, const RPipeRoute *route)
{
  PetscFunctionBegin;
  for (PetscInt k = 0; k < t->sends; k++) {
    RPipeBuffer     *out   = t->out[k];
    const PetscInt64 words = t->words[k] = out ? (PetscInt64)out->size / 8 : 0;

    if (out) out->inFlight = PETSC_TRUE;
    if (!route->isFar || words <= PIECE_WORDS || words > (PetscInt64)MOST_PIECES * PIECE_WORDS) {
      PetscCall(Send(t, out ? out->bytes : NULL, words, route->to[k]));
      continue;
    }
    PetscCall(Send(t, &t->words[k], 1, route->to[k]));
    for (PetscInt64 at = 0; at < words; at += PIECE_WORDS)
      PetscCall(Send(t, out->bytes + 8 * at, PetscMin(words - at, PIECE_WORDS), route->to[k]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Of the message that has been seen to come next. */
static PetscErrorCode Receive(RPipeTransfer *t, PetscMPIInt from, PetscMPIInt length, RPipeBuffer **in)
{
  const PetscInt64 piece = length == 1 ? PIECE_WORDS : length;
  PetscInt64       words = length;

  PetscFunctionBegin;
  if (length <= 1) PetscCallMPI(MPI_Recv(&words, length, MPIU_INT64, from, t->tag, t->comm, MPI_STATUS_IGNORE));
  if (!words) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBufferStart((RPipeLabel){0}, in));
  PetscCall(RPipeBufferResize(*in, 8 * (size_t)words));
  for (PetscInt64 at = 0; at < words; at += piece) {
    const PetscMPIInt count   = (PetscMPIInt)PetscMin(words - at, piece);
    MPI_Request      *request = &t->requests[t->requestCount++];

    PetscCallMPI(MPI_Irecv((*in)->bytes + 8 * at, count, MPIU_INT64, from, t->tag, t->comm, request));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTransferAccept(RPipeTransfer *t, PetscBool waits, PetscBool *done)
{
  PetscMPIInt seen = 1, length;
  MPI_Status  status;

  PetscFunctionBegin;
  for (; t->accepted < t->receives; t->accepted++) {
    const PetscMPIInt from = t->from[t->accepted];

    if (waits) PetscCallMPI(MPI_Probe(from, t->tag, t->comm, &status));
    else PetscCallMPI(MPI_Iprobe(from, t->tag, t->comm, &seen, &status));
    if (!seen) break;
    PetscCallMPI(MPI_Get_count(&status, MPIU_INT64, &length));
    PetscCall(Receive(t, from, length, &t->in[t->accepted]));
  }
  *done = (PetscBool)(seen != 0);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTransferFinish(RPipeTransfer *t, PetscBool waits, PetscBool *done)
{
  PetscMPIInt finished = t->accepted == t->receives;

  PetscFunctionBegin;
  while (finished && t->requestCount) {
    MPI_Request *last = &t->requests[t->requestCount - 1];

    if (waits) PetscCallMPI(MPI_Wait(last, MPI_STATUS_IGNORE));
    else PetscCallMPI(MPI_Test(last, &finished, MPI_STATUS_IGNORE));
    if (finished) t->requestCount--;
  }
  *done = (PetscBool)(finished != 0);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTransferDestroy(RPipeTransfer **transfer, RPipeBuffer **in)
{
  RPipeTransfer *t = *transfer;

  PetscFunctionBegin;
  PetscAssert(!t->requestCount && t->accepted == t->receives, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The transfer is under way");
  for (PetscInt k = 0; k < t->sends; k++)
    if (t->out[k]) t->out[k]->inFlight = PETSC_FALSE;
  for (PetscInt k = 0; k < t->receives; k++) {
    *in = t->in[k];
    if (*in) in = &(*in)->next;
  }
  *in = NULL;
  PetscCall(PetscFree4(t->out, t->words, t->in, t->from));
  PetscCall(PetscFree(t->requests));
  PetscCall(PetscFree(*transfer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeBuffer *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeBuffer **in)
{
  const RPipeRoute route = {.comm = comm, .tag = tag, .sends = sends, .receives = receives, .to = to, .from = from};
  RPipeTransfer   *transfer;
  PetscBool        done;

  PetscFunctionBegin;
  PetscCall(RPipeTransferCreate(&route, &transfer));
  for (PetscInt k = 0; k < sends; k++) transfer->out[k] = out[k];
  PetscCall(RPipeTransferStart(transfer, &route));
  PetscCall(RPipeTransferAccept(transfer, PETSC_TRUE, &done));
  PetscCall(RPipeTransferFinish(transfer, PETSC_TRUE, &done));
  PetscCall(RPipeTransferDestroy(&transfer, in));
  PetscFunctionReturn(PETSC_SUCCESS);
}
