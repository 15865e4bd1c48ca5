/*
  Resume: checkpoints go to node-local files, from which a relaunch of the program takes its solve up. resume.c recognises the
  solve, store.c keeps the directory, and statefile.c has the format, where a new kind of state file goes.
*/
#ifndef RPIPE_RESUME_H
#define RPIPE_RESUME_H

#include "ksp/layer.h"

extern const RPipeLayer RPipeResumeLayer;

#endif
