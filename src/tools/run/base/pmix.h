/* An Open MPI rank reaches mpiexec through a PMIx server on the loopback interface, which its environment names. */
#ifndef RPIPE_RUN_PMIX_H
#define RPIPE_RUN_PMIX_H

#include <netinet/in.h>
#include <stdbool.h>

/* The server in this process's environment. False if there is none. */
bool PmixFindServer(struct sockaddr_in *server);
int  PmixConnect(const struct sockaddr_in *server);

/* Stands in for a server. PmixRedirect() names it in this process's environment. */
int  PmixListen(void);
void PmixRedirect(int listener);

/* Returns -1 unless the caller is a process of this user: whoever reaches the server can have it start programs. */
int PmixAccept(int listener);

#endif
