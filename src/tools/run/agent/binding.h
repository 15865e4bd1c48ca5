/* What Slurm does for the tasks of a step, for the ranks that an agent runs as its one task. */
#ifndef RPIPE_RUN_BINDING_H
#define RPIPE_RUN_BINDING_H

/* A rank's place in the job, and among the ranks of its host. */
typedef struct {
  int process, processes;
  int host, hosts;
  int local, locals;
} Place;

/* In a Slurm job, gives this process the variables of such a task, and its share of the agent's processors. */
void BecomeSlurmTask(const Place *place);

#endif
