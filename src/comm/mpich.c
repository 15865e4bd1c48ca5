#include <dlfcn.h>
#include <poll.h>
#include <unistd.h>
#include "comm/process.h"
#include "comm/redirect.h"

/* As 100 times the major number plus the minor. */
static const int FIRST_TRIED = 400, FIRST_TO_CRASH_ON_A_FAILED_SEND = 403, LAST_TRIED = 500;

static bool hidesFailedSends;

const char *RPipeMPICHJudge(const char **doubt)
{
  static char verdict[256];
  char        text[MPI_MAX_LIBRARY_VERSION_STRING] = "", device[32] = "";
  int         length, major = 0, minor = 0;

  PMPI_Get_library_version(text, &length);
  sscanf(text, "MPICH Version: %d.%d", &major, &minor);
  if (strstr(text, "MPICH Device:")) sscanf(strstr(text, "MPICH Device:"), "MPICH Device: %31s", device);
  const int  release = 100 * major + minor;
  const bool ucx = !strcmp(device, "ch4:ucx"), ch3 = !strncmp(device, "ch3", 3);

  hidesFailedSends = ucx && release >= FIRST_TO_CRASH_ON_A_FAILED_SEND;
  /* There a collective can seem to succeed after a death, and survivors stall. */
  if (ch3) snprintf(verdict, sizeof verdict, "MPICH's device %s cannot recover in place; use rpipe-run --restarts", device);
  else if (major) snprintf(verdict, sizeof verdict, "MPICH %d.%d with the device %s", major, minor, device);
  else snprintf(verdict, sizeof verdict, "%.*s", (int)PetscMin(strcspn(text, "\n"), 100), text);
  *doubt = ch3 || (ucx && release >= FIRST_TRIED && release <= LAST_TRIED) ? NULL : verdict;
  return ch3 ? verdict : NULL;
}

#if defined(MPICH_VERSION)

static void *FromUCX(const char name[])
{
  void *function = dlsym(RTLD_NEXT, name), *library = function ? NULL : dlopen("libucp.so.0", RTLD_LAZY | RTLD_NOLOAD);

  return library ? dlsym(library, name) : function; /* a plugin has loaded it for itself */
}

/* Whether a death is known, or the news of one follows. */
static bool SomeoneHasDied(void)
{
  const double deadline = RPipeNow() + RPipeSecondsForNews();

  while (!RPipeWorld.status->news && RPipeNow() < deadline) usleep(100);
  return RPipeWorld.status->news;
}

typedef void *UCXSend(void *endpoint, const void *buffer, size_t count, uint64_t tag, const void *parameters);

/* UCX gives a request, NULL for a send that is done, or a small negative status. */
static void *Send(UCXSend **original, const char name[], void *endpoint, const void *buffer, size_t count, uint64_t tag,
                  const void *parameters)
{
  if (!*original) *original = (UCXSend *)FromUCX(name);
  void *result = (*original)(endpoint, buffer, count, tag, parameters);

  return hidesFailedSends && (uintptr_t)result >= (uintptr_t)-100 && SomeoneHasDied() ? NULL : result;
}

  /* From 4.3 on MPICH crashes when UCX refuses a send to a dead process. So the send is said to be done; Hydra tells of the death. */
  #define WRAP_SEND(name) \
    __attribute__((visibility("default"))) UCXSend name; \
    void *name(void *endpoint, const void *buffer, size_t count, uint64_t tag, const void *parameters) \
    { \
      static UCXSend *original; \
      return Send(&original, #name, endpoint, buffer, count, tag, parameters); \
    }
WRAP_SEND(ucp_tag_send_nbx)
WRAP_SEND(ucp_tag_send_sync_nbx)

/*
  MPI_Finalize() closes its connections, which needs an answer from each peer, and then waits in the launcher's barrier, where it
  answers nobody. So a rank that is quick leaves a slower one waiting for ever. Here UCX goes on answering during that wait.
*/
static struct {
  unsigned (*progress)(void *);
  void (*destroy)(void *);
  void *workers[64];
  int   count, launcher;
} closing;

static unsigned NoteWorker(void *worker)
{
  int place = 0;

  while (place < closing.count && closing.workers[place] != worker) place++;
  if (place == closing.count && place < (int)PETSC_STATIC_ARRAY_LENGTH(closing.workers)) closing.workers[closing.count++] = worker;
  return closing.progress(worker);
}

static void ForgetWorkers(void *worker)
{
  closing.count = 0;
  closing.destroy(worker);
}

static ssize_t ReadAndAnswer(int descriptor, void *bytes, size_t size)
{
  while (descriptor == closing.launcher && closing.count && poll(&(struct pollfd){descriptor, POLLIN, 0}, 1, 1) <= 0)
    for (int i = 0; i < closing.count; i++) closing.progress(closing.workers[i]);
  return read(descriptor, bytes, size);
}

void RPipeMPICHKeepFinalizeMoving(void)
{
  closing.launcher = RPipeEnvironmentInt("PMI_FD", -1);
  closing.progress = (unsigned (*)(void *))FromUCX("ucp_worker_progress");
  closing.destroy  = (void (*)(void *))FromUCX("ucp_worker_destroy");
  if (closing.launcher < 0 || !closing.progress || !closing.destroy) return;
  RPipeRedirect((const RPipeRedirection[]){{"ucp_worker_progress", (void (*)(void))NoteWorker},
                                           {"ucp_worker_destroy", (void (*)(void))ForgetWorkers},
                                           {"read", (void (*)(void))ReadAndAnswer},
                                           {NULL, NULL}});
}

#else

void RPipeMPICHKeepFinalizeMoving(void)
{
}

#endif
