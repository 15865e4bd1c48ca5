/* Messages, memory, time and waiting, for every role of rpipe-run. A function that allocates ends the process if it cannot. */
#ifndef RPIPE_RUN_UTIL_H
#define RPIPE_RUN_UTIL_H

#include <poll.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

#define LENGTH(array) ((int)(sizeof(array) / sizeof *(array)))
#define LIST(...)     ((const char *const[]){__VA_ARGS__, NULL})

void           Say(const char format[], ...) __attribute__((format(printf, 1, 2)));
_Noreturn void Die(int status, const char what[]);

void *Allocate(size_t count, size_t size);
char *Text(const char format[], ...) __attribute__((format(printf, 1, 2), returns_nonnull));
char *RandomName(void);
bool  StartsWith(const char text[], const char prefix[]);

typedef struct {
  unsigned char bytes[16];
} Secret;
Secret NewSecret(void);
bool   IsSameSecret(const Secret *one, const Secret *other);

/* The value of the first of these environment variables that is set, or NULL. */
const char *FirstVariable(const char *const names[]);
int         NumberInVariable(const char name[]); /* or 0 */

const char *OwnPath(void);
const char *OwnHostName(void);

/* A list that ends with NULL, as execv() wants it. It does not copy its words. */
typedef struct {
  char **items;
  int    count;
} Words;
void AddWord(Words *words, const char word[]);
void AddWords(Words *words, const char *const list[]);
void AddSplit(Words *words, const char text[], const char separators[]);

typedef struct {
  char  *bytes;
  size_t size, capacity;
} Buffer;
void BufferAppend(Buffer *buffer, const void *bytes, size_t size);
void BufferDrop(Buffer *buffer, size_t size); /* from its front */

/* Say() then adds to this queue, and writes nothing itself. NULL ends that. */
void SayInto(Buffer *queue);

/*
  Seconds for which this process has been running. Time in which it was stopped is left out, so that a job that is suspended as a
  whole times nothing out. It must be called after each PollerWait().
*/
double Now(void);

static inline double Earlier(double one, double other)
{
  return one < other ? one : other;
}

static inline double Later(double one, double other)
{
  return one > other ? one : other;
}

/* One turn of an event loop: add the descriptors, wait, and ask which are ready. Negative descriptors are passed over. */
typedef struct {
  Buffer wanted, ready;
  double haste; /* by how much the next wait is shorter than the longest */
} Poller;
void PollerAdd(Poller *poller, int descriptor, short events);
void PollerLimit(Poller *poller, double seconds); /* of the next wait */
void PollerWait(Poller *poller, double seconds);  /* for at most a fifth of a second */
bool PollerReady(const Poller *poller, int descriptor);
void PollerFree(Poller *poller);

void MakeNonblocking(int descriptor);
void Close(int *descriptor); /* and sets it to -1 */

/* Blocks these signals, whose list ends with 0, and returns a signalfd for them. */
int  OpenSignals(const int numbers[]);
int  NextSignal(int descriptor, pid_t *sender); /* or 0; the sender may be NULL */
void RaiseUnblocked(int number);
void UnblockSignals(void);

#endif
