/* The two roles that run on the ranks' hosts. Each returns its exit status. */
#ifndef RPIPE_RUN_AGENT_H
#define RPIPE_RUN_AGENT_H

#include <limits.h>
#include <stdint.h>
#include "tools/run/base/pulse.h"

typedef struct {
  char     token[32];
  Beat     beat;
  uint64_t launcher; /* as state files name it */
  char     stateDirectory[PATH_MAX], archiveFolder[PATH_MAX];
} Greeting;

int RunAgent(int nodeTimeout, bool sharesStreams);
int RunWatcher(const char token[], char *program[]);

#endif
