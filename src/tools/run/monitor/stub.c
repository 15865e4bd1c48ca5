#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>
#include "tools/run/agent/ranks.h"
#include "tools/run/base/local.h"
#include "tools/run/base/pmix.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/monitor/stub.h"

/* The first descriptor that is handed over is a file with the data of MESSAGE_START. The streams follow. */
typedef union {
  struct cmsghdr header;
  char           space[CMSG_SPACE((1 + STREAM_COUNT) * sizeof(int))];
} Rights;

static int WriteStart(char *arguments[], char channel)
{
  const int file      = memfd_create("rpipe-start", MFD_CLOEXEC);
  char     *directory = getcwd(NULL, 0);
  int       count     = 0;

  if (file < 0 || !directory) Die(1, "cannot describe a rank");
  while (arguments[count]) count++;
  dprintf(file, "%s%c%c%c%c%d%c", directory, 0, isatty(STDOUT_FILENO) ? START_TERMINAL : '-', channel, 0, count, 0);
  for (int i = 0; i < count; i++) dprintf(file, "%s%c", i == 1 ? WATCHER_FLAG : arguments[i], 0);
  for (char **variable = environ; *variable; variable++) dprintf(file, "%s%c", *variable, 0);
  free(directory);
  return file;
}

static void HandOver(int monitor, char *arguments[])
{
  const char   *pmi           = getenv("PMI_FD");
  Handover      handover      = {.process = OwnProcess()};
  const char    channel       = (char)(pmi ? START_PMI : PmixFindServer(&handover.pmixServer) ? START_PMIX : '-');
  const int     descriptors[] = {WriteStart(arguments, channel), STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO, pmi ? atoi(pmi) : -1};
  const size_t  size          = sizeof descriptors - (pmi ? 0 : sizeof(int));
  Rights        rights        = {.header = {.cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS, .cmsg_len = CMSG_LEN(size)}};
  struct msghdr packet        = {
           .msg_iov = &(struct iovec){&handover, sizeof handover}, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = CMSG_SPACE(size)};

  memcpy(CMSG_DATA(&rights.header), descriptors, size);
  if (sendmsg(monitor, &packet, MSG_NOSIGNAL) < 0) Die(1, "cannot hand a rank over to the monitor");
  close(descriptors[0]);
}

int RunStub(char *arguments[])
{
  const int     signals = OpenSignals((int[]){JOB_SIGNALS, 0}), monitor = LocalConnect(arguments[2], LOCAL_TUNNEL);
  struct pollfd sources[] = {{monitor, POLLIN, 0}, {signals, POLLIN, 0}};
  bool          byDeath   = true;

  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (monitor < 0) Die(1, "cannot reach the monitor");
  RaiseFileLimit(); /* it also bounds the descriptors that all stubs together have under way */
  HandOver(monitor, arguments);
  while (!sources[0].revents) {
    poll(sources, LENGTH(sources), -1);
    for (int number; (number = NextSignal(signals, NULL));) send(monitor, &number, sizeof number, MSG_NOSIGNAL);
  }
  if (recv(monitor, &byDeath, sizeof byDeath, 0) <= 0 || byDeath) raise(SIGKILL);
  return 0;
}

bool StubReceive(int connection, Handover *handover)
{
  int           descriptors[1 + STREAM_COUNT] = {-1, -1, -1, -1, -1};
  Rights        rights                        = {0};
  struct msghdr packet                        = {
                           .msg_iov = &(struct iovec){handover, sizeof *handover}, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof rights};
  char bytes[4096];

  if (recvmsg(connection, &packet, MSG_CMSG_CLOEXEC) != sizeof *handover) return false;
  errno = EMFILE;
  if (packet.msg_flags & MSG_CTRUNC) Die(1, "the monitor needs five open files for each rank");
  if (rights.header.cmsg_len < CMSG_LEN(0) || rights.header.cmsg_len > CMSG_LEN(sizeof descriptors)) return false;
  memcpy(descriptors, CMSG_DATA(&rights.header), rights.header.cmsg_len - CMSG_LEN(0));
  memcpy(handover->descriptors, descriptors + 1, sizeof handover->descriptors);
  handover->start = (Buffer){0};
  BufferAppend(&handover->start, &(Place){0}, sizeof(Place));
  for (ssize_t size; (size = pread(descriptors[0], bytes, sizeof bytes, (off_t)(handover->start.size - sizeof(Place)))) > 0;)
    BufferAppend(&handover->start, bytes, (size_t)size);
  close(descriptors[0]);
  return true;
}

int StubNextSignal(int connection)
{
  int number;

  return recv(connection, &number, sizeof number, MSG_DONTWAIT) == sizeof number ? number : 0;
}

void StubRelease(int connection, bool byDeath)
{
  send(connection, &byDeath, sizeof byDeath, MSG_NOSIGNAL | MSG_DONTWAIT);
}
