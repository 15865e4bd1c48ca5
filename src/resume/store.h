/* Writes one rank's records, and keeps them within bounds. Nothing here communicates, and no trouble with files is an error. */
#ifndef RPIPE_STORE_H
#define RPIPE_STORE_H

#include "resume/directory.h"
#include "resume/files.h"
#include "resume/statefile.h"

#define RPIPE_SOLUTIONS_SUFFIX  ".solutions"
#define RPIPE_CHECKPOINT_SUFFIX ".checkpoint"

typedef struct {
  RPipeDirectory directory;
  uint32_t       group;    /* names the set of ranks that solve together, and starts the name of each file */
  double         capacity; /* the bytes of solutions that the file system has turned out to take */
  PetscInt64     writes;
  PetscBool      overflowed; /* a solution has made way, or found no room */
} RPipeStore;

/* Each writes a list of parts. A checkpoint replaces the one before last, so all ranks must have finished the last. */
void RPipeStoreCheckpoint(RPipeStore *store, const RPipeEntry *entry, const RPipeBuffer *parts);
/* The oldest solutions make way if this process would hold more bytes of them than the limit. */
void RPipeStoreSolution(RPipeStore *store, const RPipeEntry *entry, const RPipeBuffer *parts, double limit);

/* Removes the checkpoints that earlier launches took of this solve and those before it, unless they are kept. */
void RPipeStoreDropInherited(RPipeStore *store, uint64_t run, PetscInt64 serial);
/* Keeps the checkpoints of this solve, in place of any other's, beyond the end of the job. */
void RPipeStoreKeep(RPipeStore *store, uint64_t run, PetscInt64 serial);

/* For every store. Removes the solutions with serials from the first to before the end. Later ones start a new file, which can go in turn.
 */
void RPipeStoresDropSolutions(PetscInt64 first, PetscInt64 end);

/* A file is named by its group, its run, random digits and a suffix. A new one is locked and held, or NULL with the trouble noted. */
RPipeFile *RPipeStoreNewFile(RPipeDirectory *directory, uint32_t group, const char suffix[], RPipeFile description);
PetscBool  RPipeStoreParseName(const char path[], const char suffix[], uint32_t *group, uint64_t *run);

uint64_t RPipeRandomBits(void);

#endif
