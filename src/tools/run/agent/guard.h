/*
  When the node that runs a batch script is lost, Slurm leaves a job with --no-kill running, and idle, until its time limit. So a few
  agents are guards: one that has lost the launcher asks Slurm about that node, and requeues the job if the node is gone.
*/
#ifndef RPIPE_RUN_GUARD_H
#define RPIPE_RUN_GUARD_H

/* Guards act in turns, from 1. A node that is not down for Slurm gets so many seconds to come back. */
void GuardJob(int turn, double seconds);

#endif
