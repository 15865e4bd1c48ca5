/*
  A job's folder on shared storage. It has an entry for each restart point or checkpoint, with a file for each part. The hosts add
  their parts with no word to each other. An entry with all of its parts is whole, and only a later whole one removes it.
*/
#ifndef RPIPE_RUN_ARCHIVE_H
#define RPIPE_RUN_ARCHIVE_H

#include "tools/run/state/parts.h"

typedef struct {
  const char *folder, *stateDirectory;
  uint64_t    launcher;
  void (*showProgress)(void);

  bool found;        /* there was something to save or to fetch */
  bool lacking;      /* what was saved was not seen to become whole */
  char trouble[512]; /* the first, or empty */
} Archive;

/* Each may take any time, and is for a process that ends after it. */
void ArchiveSave(Archive *archive);
void ArchiveErase(Archive *archive);

/* Copies into the state directory the share of a host that runs these of the workers. */
void ArchiveFetch(Archive *archive, int first, int count, int workers);

#endif
