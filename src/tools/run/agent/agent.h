/* The two roles that run on the ranks' hosts. Each returns its exit status. */
#ifndef RPIPE_RUN_AGENT_H
#define RPIPE_RUN_AGENT_H

int RunAgent(int nodeTimeout);
int RunWatcher(const char token[], char *program[]);

#endif
