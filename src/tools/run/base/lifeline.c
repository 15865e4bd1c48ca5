#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/base/lifeline.h"

enum {
  CALL_SECONDS = 5,
  MOST_CALLERS = 512 /* beyond the hosts' number; the oldest then makes room */
};

typedef struct {
  unsigned short port;
  Secret         call, answer;
} Invitation;

struct Lifelines {
  Invitation invitation;
  int        listener;
  int       *callers; /* that have not yet sent a secret */
  int        callerCount, nextCaller;
};

Lifelines *LifelinesOpen(int hosts)
{
  struct sockaddr_in own      = {.sin_family = AF_INET};
  int                listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

  if (listener < 0 || listen(listener, SOMAXCONN) || getsockname(listener, (struct sockaddr *)&own, &(socklen_t){sizeof own})) {
    Close(&listener);
    return NULL;
  }
  Lifelines *all = Allocate(1, sizeof *all);

  *all = (Lifelines){
    {ntohs(own.sin_port), NewSecret(), NewSecret()}, listener, Allocate(hosts + MOST_CALLERS, sizeof(int)), hosts + MOST_CALLERS, 0};
  for (int i = 0; i < all->callerCount; i++) all->callers[i] = -1;
  return all;
}

char *LifelinesInvite(const Lifelines *all)
{
  char digits[2 * sizeof(Invitation) + 1];

  for (size_t i = 0; i < sizeof(Invitation); i++) snprintf(digits + 2 * i, 3, "%02x", ((const unsigned char *)&all->invitation)[i]);
  return Text("%s%s", digits, OwnHostName());
}

void LifelinesPrepare(const Lifelines *all, Poller *poller)
{
  PollerAdd(poller, all->listener, POLLIN);
  for (int i = 0; i < all->callerCount; i++) PollerAdd(poller, all->callers[i], POLLIN);
}

static int WithoutDelay(int connection)
{
  setsockopt(connection, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  return connection;
}

/* A caller names itself in one small packet. */
static int Identify(const Lifelines *all, int *waiting, Caller *caller)
{
  const ssize_t size       = read(*waiting, caller, sizeof *caller);
  int           connection = *waiting;

  if (size < 0 && errno == EAGAIN) return -1;
  *waiting                              = -1;
  caller->host[sizeof caller->host - 1] = '\0';
  if (size != sizeof *caller || !IsSameSecret(&caller->secret, &all->invitation.call) ||
      send(WithoutDelay(connection), &all->invitation.answer, sizeof(Secret), MSG_NOSIGNAL) != sizeof(Secret))
    Close(&connection);
  return connection;
}

int LifelinesNext(Lifelines *all, const Poller *poller, Caller *caller)
{
  for (int i = 0, connection; i < all->callerCount; i++)
    if (PollerReady(poller, all->callers[i]) && (connection = Identify(all, &all->callers[i], caller)) >= 0) return connection;
  for (int i = 0, connection; i < MOST_CALLERS / 2 && PollerReady(poller, all->listener); i++) {
    if ((connection = accept4(all->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) < 0) break;
    Close(&all->callers[all->nextCaller]);
    all->callers[all->nextCaller] = connection;
    all->nextCaller               = (all->nextCaller + 1) % all->callerCount;
  }
  return -1;
}

static int Call(const struct addrinfo *address, const Caller *caller, const Secret *expected)
{
  int    connection = WithoutDelay(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  Secret answer;

  setsockopt(connection, SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){.tv_sec = CALL_SECONDS}, sizeof(struct timeval));
  if (connect(connection, address->ai_addr, address->ai_addrlen) ||
      send(connection, caller, sizeof *caller, MSG_NOSIGNAL) != sizeof *caller ||
      poll(&(struct pollfd){connection, POLLIN, 0}, 1, 1000 * CALL_SECONDS) <= 0 ||
      read(connection, &answer, sizeof answer) != sizeof answer || !IsSameSecret(&answer, expected))
    Close(&connection);
  return connection;
}

int LifelineCall(const char text[], const char address[], const char host[])
{
  Invitation       invitation;
  Caller           caller = {0};
  struct addrinfo *addresses;
  int              connection = -1;
  char             port[8];

  for (size_t i = 0; i < sizeof invitation; i++, text += 2)
    if (strlen(text) < 2 || sscanf(text, "%2hhx", (unsigned char *)&invitation + i) != 1) return -1;
  caller.secret = invitation.call;
  snprintf(caller.host, sizeof caller.host, "%s", host);
  snprintf(port, sizeof port, "%u", invitation.port);
  if (getaddrinfo(address ? address : text, port, &(struct addrinfo){.ai_family = AF_INET, .ai_socktype = SOCK_STREAM}, &addresses))
    return -1;
  for (const struct addrinfo *next = addresses; next && connection < 0; next = next->ai_next)
    connection = Call(next, &caller, &invitation.answer);
  freeaddrinfo(addresses);
  return connection;
}
