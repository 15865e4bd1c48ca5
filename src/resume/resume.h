/*
  Resume: finished solves and checkpoints go to node-local files, and a relaunch of the program takes them up.

    resume.c     the hooks: the course of a solve
    series.c     the solves of a launch, and the end of the job
    job.c        whose state is whose;      command.c    what tells one command from another
    steps.c      what restart points tell;  unprotected.c  a directory that nothing used
    identity.c   what a solve is;           catalog.c    which stored one that is
    load.c       parts to their ranks;      trial.c      measures them in today's system
    uptake.c     whether they are taken;    tell.c       what the user hears, summary.c the counts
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
