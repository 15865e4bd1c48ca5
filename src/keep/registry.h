/* What the application has named with RPipeKeepData() and RPipeKeepVec(). Recovery in place and restart points both carry it. */
#ifndef RPIPE_REGISTRY_H
#define RPIPE_REGISTRY_H

#include "compat.h"

typedef struct RPipeKept {
  char                *name;
  PetscBool            isVector;
  void                *address; /* of the application's bytes or Vec; NULL if it is forgotten, or not named yet */
  size_t               size;    /* of the bytes */
  struct RPipeArrival *arrival; /* what a recovery in place has brought for it, which that layer owns */
  struct RPipeKept    *next;
} RPipeKept;

/* Ordered by name, so that all ranks have one order. */
RPipeKept *RPipeKeptList(void);
/* Adds the name if it is new. */
RPipeKept *RPipeKeptFind(const char name[]);
void       RPipeKeptForget(void);

/* NULL unless it is a vector that has been made. */
static inline Vec RPipeKeptVec(const RPipeKept *kept)
{
  return kept->isVector && kept->address ? *(Vec *)kept->address : NULL;
}

#endif
