#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/signalfd.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/base/util.h"

static const double LONGEST_WAIT = 0.2, LONGEST_TURN = 0.5;

static Buffer *sayings;

void SayInto(Buffer *queue)
{
  sayings = queue;
}

/* Another process may have made the standard error nonblocking. */
static void WriteErrors(const char text[])
{
  for (ssize_t size; *text; text += size > 0 ? size : 0) {
    size = write(STDERR_FILENO, text, strlen(text));
    if (size < 0 && errno != EAGAIN && errno != EINTR) return;
    if (size < 0) poll(&(struct pollfd){STDERR_FILENO, POLLOUT, 0}, 1, -1);
  }
}

void Say(const char format[], ...)
{
  char    line[PATH_MAX + 256] = "rpipe-run: ";
  va_list arguments;

  va_start(arguments, format);
  /* NOLINTNEXTLINE(clang-analyzer-valist.Uninitialized): it is started above */
  vsnprintf(line + strlen(line), sizeof line - strlen(line) - 1, format, arguments);
  va_end(arguments);
  memcpy(line + strlen(line), "\n", 2);
  if (sayings) BufferAppend(sayings, line, strlen(line));
  else WriteErrors(line);
}

void Die(int status, const char what[])
{
  dprintf(STDERR_FILENO, "rpipe-run: %s: %s\n", what, strerror(errno)); /* past the queue, which nobody will empty */
  exit(status);
}

static void *Checked(void *memory)
{
  if (!memory) Die(1, "cannot allocate");
  return memory;
}

void *Allocate(size_t count, size_t size)
{
  return Checked(calloc(count ? count : 1, size));
}

char *Text(const char format[], ...)
{
  char   *text;
  va_list arguments;

  va_start(arguments, format);
  if (vasprintf(&text, format, arguments) < 0) Die(1, "cannot allocate"); /* NOLINT(clang-analyzer-valist.Uninitialized): started above */
  va_end(arguments);
  return text;
}

Secret NewSecret(void)
{
  Secret secret;

  if (getrandom(&secret, sizeof secret, 0) != sizeof secret) Die(1, "cannot make a secret");
  return secret;
}

/* In the same time, wherever they differ. */
bool IsSameSecret(const Secret *one, const Secret *other)
{
  unsigned difference = 0;

  for (size_t i = 0; i < sizeof one->bytes; i++) difference |= one->bytes[i] ^ other->bytes[i];
  return !difference;
}

char *RandomName(void)
{
  unsigned long long bits;

  memcpy(&bits, NewSecret().bytes, sizeof bits);
  return Text("rpipe-%016llx", bits);
}

bool StartsWith(const char text[], const char prefix[])
{
  return !strncmp(text, prefix, strlen(prefix));
}

const char *FirstVariable(const char *const names[])
{
  for (; *names; names++)
    if (getenv(*names)) return getenv(*names);
  return NULL;
}

int NumberInVariable(const char name[])
{
  const char *text = getenv(name);

  return text ? atoi(text) : 0;
}

const char *OwnPath(void)
{
  static char path[PATH_MAX];

  if (!*path && !realpath("/proc/self/exe", path)) Die(1, "cannot find its own path");
  return path;
}

const char *OwnHostName(void)
{
  static char name[HOST_NAME_MAX + 1];

  if (!*name && (gethostname(name, sizeof name) || !*name)) return "localhost";
  return name;
}

void AddWord(Words *words, const char word[])
{
  words->items                 = Checked(realloc(words->items, (words->count + 2) * sizeof(char *)));
  words->items[words->count++] = (char *)word;
  words->items[words->count]   = NULL;
}

void AddWords(Words *words, const char *const list[])
{
  while (list && *list) AddWord(words, *list++);
}

void AddSplit(Words *words, const char text[], const char separators[])
{
  while (*(text += strspn(text, separators))) {
    const int length = (int)strcspn(text, separators);

    AddWord(words, Text("%.*s", length, text));
    text += length;
  }
}

void BufferAppend(Buffer *buffer, const void *bytes, size_t size)
{
  if (!size) return;
  if (buffer->size + size > buffer->capacity) {
    buffer->capacity = 2 * (buffer->size + size);
    buffer->bytes    = Checked(realloc(buffer->bytes, buffer->capacity));
  }
  memcpy(buffer->bytes + buffer->size, bytes, size);
  buffer->size += size;
}

void BufferDrop(Buffer *buffer, size_t size)
{
  buffer->size -= size;
  if (size && buffer->size) memmove(buffer->bytes, buffer->bytes + size, buffer->size);
}

double Now(void)
{
  static double   last, running;
  struct timespec clock;

  clock_gettime(CLOCK_MONOTONIC, &clock);
  const double now = (double)clock.tv_sec + 1e-9 * (double)clock.tv_nsec;

  running += now - last < LONGEST_TURN ? now - last : LONGEST_TURN;
  last = now;
  return running;
}

void PollerAdd(Poller *poller, int descriptor, short events)
{
  if (descriptor >= 0 && events) BufferAppend(&poller->wanted, &(struct pollfd){descriptor, events, 0}, sizeof(struct pollfd));
}

void PollerLimit(Poller *poller, double seconds)
{
  poller->haste = Later(poller->haste, LONGEST_WAIT - seconds);
}

void PollerWait(Poller *poller, double seconds)
{
  struct pollfd *wanted = (struct pollfd *)poller->wanted.bytes;
  const size_t   count  = poller->wanted.size / sizeof *wanted;

  seconds = Earlier(seconds, LONGEST_WAIT - poller->haste);
  poll(wanted, count, seconds <= 0 ? 0 : 1 + (int)(1000 * seconds));
  poller->haste       = 0;
  poller->wanted.size = poller->ready.size = 0;
  for (size_t i = 0; i < count; i++) {
    if (!wanted[i].revents) continue;
    while (poller->ready.size <= (size_t)wanted[i].fd) BufferAppend(&poller->ready, (char[64]){0}, 64);
    poller->ready.bytes[wanted[i].fd] = 1;
  }
}

bool PollerReady(const Poller *poller, int descriptor)
{
  return descriptor >= 0 && (size_t)descriptor < poller->ready.size && poller->ready.bytes[descriptor];
}

void PollerFree(Poller *poller)
{
  free(poller->wanted.bytes);
  free(poller->ready.bytes);
}

void MakeNonblocking(int descriptor)
{
  fcntl(descriptor, F_SETFL, fcntl(descriptor, F_GETFL) | O_NONBLOCK);
}

void Close(int *descriptor)
{
  if (*descriptor >= 0) close(*descriptor);
  *descriptor = -1;
}

int OpenSignals(const int numbers[])
{
  sigset_t signals;

  sigemptyset(&signals);
  while (*numbers) sigaddset(&signals, *numbers++);
  if (sigismember(&signals, SIGCHLD)) signal(SIGCHLD, SIG_DFL); /* if it was inherited as ignored, no child could be waited for */
  sigprocmask(SIG_BLOCK, &signals, NULL);
  const int descriptor = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);

  if (descriptor < 0) Die(1, "cannot watch for signals");
  return descriptor;
}

int NextSignal(int descriptor, pid_t *sender)
{
  struct signalfd_siginfo info;

  if (read(descriptor, &info, sizeof info) != sizeof info) return 0;
  if (sender) *sender = (pid_t)info.ssi_pid;
  return (int)info.ssi_signo;
}

void RaiseUnblocked(int number)
{
  sigset_t only;

  sigemptyset(&only);
  sigaddset(&only, number);
  raise(number);
  sigprocmask(SIG_UNBLOCK, &only, NULL);
  sigprocmask(SIG_BLOCK, &only, NULL);
}

void UnblockSignals(void)
{
  sigset_t none;

  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
}
