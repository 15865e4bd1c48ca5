/* rpipe-run. base/roles.h says what its processes are, and share/doc/rpipe-run.md what they do together. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/agent/agent.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/launcher/launcher.h"
#include "tools/run/monitor/stub.h"
#include "tools/run/start/command.h"

int main(int argc, char **argv)
{
  const bool isWatcher = argc > 3 && !strcmp(argv[1], WATCHER_FLAG), isStub = argc > 3 && !strcmp(argv[1], STUB_FLAG);

  /* Hydra gives up on input that does not fit into rank 0's pipe, and a replay comes all at once. */
  if ((isWatcher || isStub) && OwnProcess() == 0) fcntl(STDIN_FILENO, F_SETPIPE_SZ, 1 << 20);
  if (isWatcher) return RunWatcher(argv[2], argv + 3);
  if (isStub) return RunStub(argv);
  if (argc > 2 && !strcmp(argv[1], SHIELD_FLAG)) ShieldFromWarnings(argv + 2);
  if (argc > 2 && !strcmp(argv[1], AGENT_FLAG)) return RunAgent(atoi(argv[2]), argc > 3);
  return RunLauncher(argc, argv);
}
