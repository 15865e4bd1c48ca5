/*
  The files of a job's restart points that one rank looks after. Each holds one part of one point (share/doc/restart-points.md). No
  trouble with files is an error.
*/
#ifndef RPIPE_SHELF_H
#define RPIPE_SHELF_H

#include "redundancy/replicas.h"
#include "resume/directory.h"
#include "resume/job.h"

/* What the parts of a point have in common. Files hold it as it stands. */
typedef struct {
  RPipeJob   job;
  PetscInt64 stamp; /* tells a job's points apart; a newer one is larger, and 0 is none */
  PetscInt64 step, parts;
  PetscInt64 ranksOfJob; /* which may be more than the parts */
  double     time;       /* in seconds since 1970, by the writer's clock */
} RPipePoint;

#define RPIPE_POINT_SUFFIX ".point"

typedef struct {
  char       magic[8];
  uint32_t   version, headerBytes;
  uint64_t   headerChecksum; /* of the rest of the header */
  uint64_t   itemsChecksum;
  PetscInt64 itemBytes;
  PetscInt64 part, writer;
  RPipePoint point;
} RPipePointHeader;

typedef struct RPipeShelved RPipeShelved;

typedef struct {
  RPipeDirectory directory;
  uint32_t       group;
  RPipeShelved  *files;
  RPipePoint     passedOver;  /* the newest that was seen of a job of which this one is a rerun */
  PetscBool      sawUnusable; /* a file of this job that is damaged, or was left by other ranks than these */
} RPipeShelf;

/* Collective. Takes over the files that earlier launches of the job have left. */
PetscErrorCode RPipeShelfOpen(const char directory[], const RPipePartners *partners, const RPipeOwnJob *job, RPipeShelf *shelf);
/* Lets go of the files. Those of a job that has finished are removed if it exits with status 0. */
PetscErrorCode RPipeShelfClose(RPipeShelf *shelf, PetscBool finished);

/* The newest point below a stamp of which this rank has a part. */
RPipePoint RPipeShelfNewest(const RPipeShelf *shelf, PetscInt64 below);
/* Adds the sound parts of a point to the replicas: those that their own ranks wrote, or else copies of those that are not found yet. */
PetscErrorCode RPipeShelfRead(const RPipeShelf *shelf, const RPipePoint *point, PetscBool copies, int found[], RPipeReplicas *replicas);

/* Writes a list of parts in the place of every point but the one with the stamp to keep. Marks each part that it has written. */
PetscErrorCode RPipeShelfWrite(RPipeShelf *shelf, const RPipePoint *point, const RPipeBuffer *parts, PetscInt64 keep, int written[]);

#endif
