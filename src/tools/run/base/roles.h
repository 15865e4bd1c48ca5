/*
  rpipe-run is one program in several roles. Its first argument picks those that are not forked.

  launcher  what the user starts: runs mpiexec, decides how a launch ended, and launches again
  monitor   the launcher's child, which keeps in touch with the agents, and with the watchers that have none
  agent     one on each host: sends heartbeats, links its watchers to the monitor, and ends the host's ranks when it is cut off
  watcher   the parent of one rank, which passes signals on and reports how the rank ended
  keeper    one on each host, with --archive-dir: copies state files to the archive and back
  stub      in a tunnelled launch, what mpiexec takes for a rank; the real one runs under its host's agent

  A token is a random word that names one launch. It is no secret.
*/
#ifndef RPIPE_RUN_ROLES_H
#define RPIPE_RUN_ROLES_H

#define AGENT_FLAG   "--agent"      /* NODE-TIMEOUT [shared]: with that word it shares its streams with others */
#define WATCHER_FLAG "--watch-rank" /* TOKEN =PROGRAM =ARGUMENT... */
#define STUB_FLAG    "--stub"       /* likewise */
#define SHIELD_FLAG  "--shield"     /* PROGRAM ARGUMENT...: see ShieldFromWarnings() */

#define ENV_TOKEN      "RPIPE_LAUNCH"     /* marks a rank and whatever it starts */
#define ENV_PATH       "RPIPE_PATH"       /* the PATH before mpiexec changed it */
#define ENV_LINK_FD    "RPIPE_LINK_FD"    /* between a watcher and the agent that has started it */
#define ENV_INVITATION "RPIPE_INVITATION" /* see lifeline.h */

/* In node timeouts. An agent gives up before its host is taken for lost, so that no rank outlives the news of its death. */
#define HEARTBEAT_PERIOD 0.1
#define WAIT_FOR_HOSTS   5                    /* if many are missing */
#define OUTLIVED_OUTAGE  (WAIT_FOR_HOSTS + 2) /* the longest after which a relaunch has all hosts back */
#define FENCE_AFTER      0.75

#define DEFAULT_NODE_TIMEOUT  60
#define DEFAULT_ARCHIVE_EVERY 600

/* For the agents, and then as long for the ranks. */
static inline double SecondsToStart(double nodeTimeout)
{
  return nodeTimeout > 20 ? 100 + nodeTimeout : 6 * nodeTimeout;
}

/* Seconds for a rank to answer a signal that has ended what started it. It is the default of Slurm's KillWait. */
#define TO_OBEY_SIGNAL 30

#endif
