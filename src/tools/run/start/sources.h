/* Where a job's hosts come from. Each adds to the list; one that can fail returns NULL, or the entry that is wrong. */
#ifndef RPIPE_RUN_SOURCES_H
#define RPIPE_RUN_SOURCES_H

#include <stdio.h>
#include "tools/run/start/hosts.h"

/* As in a:2,b:2. */
const char *HostsParse(Hosts *hosts, const char list[]);

/* Lines like MPICH's "a:2" or Open MPI's "a slots=2". It also gives the number of the wrong line. */
const char *HostsRead(Hosts *hosts, FILE *file, int *line);

/* The nodes of the batch job that this process is in, if any. */
void HostsFromSlurm(Hosts *hosts);
void HostsFromPBSOrLSF(Hosts *hosts);

#endif
