/* The end of a job: the workers let the idle spares go, and all leave MPI. */
#ifndef RPIPE_RELEASE_H
#define RPIPE_RELEASE_H

/* On an idle spare. */
void RPipeWorldExitIfReleased(void);

/* On every worker, once all have arrived. Returns as MPI_Finalize() does. */
int RPipeWorldRelease(void);

#endif
