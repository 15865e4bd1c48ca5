/*
  The state files that this process answers for: its own, and those that it took over. It holds a lock on each, so a file that can
  be locked has no live owner, and two jobs stay apart. The list outlives PETSc, since only the exit status tells success.
*/
#ifndef RPIPE_FILES_H
#define RPIPE_FILES_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct RPipeFile {
  const void       *store; /* that it belongs to */
  uint64_t          run;
  int64_t           serial; /* the highest in it */
  bool              holdsSolutions;
  bool              inherited; /* from an earlier launch, and so never written */
  bool              adopted;   /* and from a dead job, of which this is only a rerun */
  bool              sealed;    /* takes no more records */
  bool              kept;      /* beyond the end of the job */
  off_t             size, end; /* of the file, and of its records: one that is used again keeps its size */
  int64_t           lastUse;   /* grows with each write of the store */
  int               descriptor;
  char             *path;
  struct RPipeFile *next;
} RPipeFile;

bool RPipeFileIsLocked(int descriptor);
/* Fails if another process has the lock, or has removed the file. */
bool RPipeFileLock(int descriptor);

/* Not if someone has emptied the directory, nor while rpipe-run copies the file to the archive. */
bool RPipeFileMayBeWritten(const RPipeFile *file);

/* Puts an open, locked file on the list, as described. If memory runs out it is closed, and the result is NULL. */
RPipeFile *RPipeFileHold(int descriptor, const char path[], RPipeFile description);
RPipeFile *RPipeFilesHeld(void);
void       RPipeFileRemove(RPipeFile *file);

typedef enum {
  RPIPE_FILES_RELEASE,       /* to whoever takes them over */
  RPIPE_FILES_REMOVE,        /* but for those that are kept, and unless the job was told to stop */
  RPIPE_FILES_REMOVE_AT_EXIT /* likewise, if the status is 0 */
} RPipeFilesFate;
void RPipeFilesDispose(const void *store, RPipeFilesFate fate);
void RPipeFilesReleaseAdopted(void);

#endif
