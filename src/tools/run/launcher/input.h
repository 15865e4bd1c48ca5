/* The job's standard input, which every launch must get from its start. A file is rewound; anything else is recorded and replayed. */
#ifndef RPIPE_RUN_INPUT_H
#define RPIPE_RUN_INPUT_H

#include <sys/types.h>
#include "tools/run/base/util.h"

typedef struct {
  bool   relayed; /* through a pipe; otherwise mpiexec reads it itself */
  off_t  origin;  /* of a file */
  Buffer record;  /* all of it so far; once over the limit, only what is not yet passed on */
  size_t limit, passedOn;
  bool   ended, overLimit;
  int    pipe, pieceBytes; /* to mpiexec, and its size if that is not 0 */
} Input;

Input InputOpen(bool mustRepeat, int limitKilobytes, int pieceBytes);

/* For one launch. Returns the descriptor that mpiexec reads, to be closed by the caller, or -1 for the launcher's own. */
int  InputConnect(Input *input);
void InputDisconnect(Input *input);

/* Before and after a wait. */
void InputPrepare(const Input *input, Poller *poller);
void InputTransfer(Input *input, const Poller *poller);

/* Says why and returns false if the next launch could not get the same input. */
bool InputRewind(Input *input);

#endif
