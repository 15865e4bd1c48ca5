/*
  Resume: finished solves and checkpoints go to node-local files, and a relaunch of the program takes them up.

    resume.c     the hooks: the course of a solve
    series.c     the solves of a launch, and the end of the job
    identity.c   what a solve is;           catalog.c    which stored one that is
    load.c       parts to their ranks;      trial.c      measures them in today's system
    uptake.c     whether they are taken;    summary.c    what the user is told of that
    save.c       what is stored;            pace.c       checkpoints by the clock
    store.c      writing, within the limit; leftovers.c  reading what dead processes left
    statefile.c  the format, where a new kind of entry goes; version1.c has the old one
    directory.c  safe paths;                files.c      locks, and removal at exit
*/
#ifndef RPIPE_RESUME_H
#define RPIPE_RESUME_H

#include "ksp/layer.h"

extern const RPipeLayer RPipeResumeLayer;

#endif
