#include <arpa/inet.h>
#include <errno.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>
#include "tools/run/base/lifeline.h"

enum {
  KEEP_ALIVE   = '.',
  LET_GO       = '!',
  MOST_CALLERS = 64 /* beyond the hosts' number; the oldest then makes room */
};

typedef struct {
  Invitation invitation;
  int        socket;
  bool       cut;
} Line;

struct Lifelines {
  int   listener, hosts;
  Line *lines;
  int  *callers; /* that have not yet sent a secret */
  int   callerCount, nextCaller;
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

  *all = (Lifelines){listener, hosts, Allocate(hosts, sizeof(Line)), Allocate(hosts + MOST_CALLERS, sizeof(int)), hosts + MOST_CALLERS, 0};
  for (int i = 0; i < all->callerCount; i++) all->callers[i] = -1;
  for (int host = 0; host < hosts; host++) {
    Line *line = &all->lines[host];

    *line = (Line){.invitation = {.port = ntohs(own.sin_port), .host = host}, .socket = -1};
    if (getrandom(line->invitation.secret, sizeof line->invitation.secret, 0) != sizeof line->invitation.secret)
      Die(1, "cannot make a secret");
  }
  return all;
}

Invitation LifelinesInvite(const Lifelines *all, int host)
{
  return all->lines[host].invitation;
}

void LifelinesPrepare(const Lifelines *all, Poller *poller)
{
  PollerAdd(poller, all->listener, POLLIN);
  for (int i = 0; i < all->callerCount; i++) PollerAdd(poller, all->callers[i], POLLIN);
  for (int host = 0; host < all->hosts; host++) PollerAdd(poller, all->lines[host].socket, POLLIN);
}

/* The agent sends its invitation back in one small packet. */
static void Identify(Lifelines *all, int *caller)
{
  Invitation shown;
  unsigned   difference = 0;

  if (read(*caller, &shown, sizeof shown) == sizeof shown && shown.host >= 0 && shown.host < all->hosts) {
    Line *line = &all->lines[shown.host];

    for (size_t i = 0; i < sizeof shown.secret; i++) difference |= shown.secret[i] ^ line->invitation.secret[i];
    if (!difference && line->invitation.port) {
      line->socket          = *caller;
      line->invitation.port = 0; /* it is good for one call */
      *caller               = -1;
    }
  }
  Close(caller);
}

static void Listen(Line *line)
{
  char          bytes[256];
  const ssize_t size = read(line->socket, bytes, sizeof bytes);

  line->cut = !size || (size < 0 && errno != EAGAIN);
  if (line->cut || (size > 0 && bytes[size - 1] == LET_GO)) Close(&line->socket);
}

void LifelinesTransfer(Lifelines *all, const Poller *poller)
{
  for (int host = 0; host < all->hosts; host++)
    if (PollerReady(poller, all->lines[host].socket)) Listen(&all->lines[host]);
  for (int i = 0; i < all->callerCount; i++)
    if (PollerReady(poller, all->callers[i])) Identify(all, &all->callers[i]);
  if (!PollerReady(poller, all->listener)) return;
  Close(&all->callers[all->nextCaller]);
  all->callers[all->nextCaller] = accept4(all->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);
  all->nextCaller               = (all->nextCaller + 1) % all->callerCount;
}

bool LifelineIsCut(const Lifelines *all, int host)
{
  return all->lines[host].cut;
}

Lifeline LifelineOpen(const char address[], const Invitation *invitation)
{
  struct sockaddr_in monitor  = {.sin_family = AF_INET, .sin_port = htons(invitation->port)};
  Lifeline           lifeline = {.socket = -1, .invitation = *invitation};

  if (!address || inet_pton(AF_INET, address, &monitor.sin_addr) != 1) return lifeline;
  lifeline.socket = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (lifeline.socket >= 0 && connect(lifeline.socket, (struct sockaddr *)&monitor, sizeof monitor) && errno != EINPROGRESS)
    Close(&lifeline.socket);
  return lifeline;
}

void LifelinePrepare(const Lifeline *lifeline, Poller *poller)
{
  if (!lifeline->proven) PollerAdd(poller, lifeline->socket, POLLOUT);
}

void LifelineTransfer(Lifeline *lifeline, const Poller *poller)
{
  if (lifeline->proven || !PollerReady(poller, lifeline->socket)) return;
  lifeline->proven =
    send(lifeline->socket, &lifeline->invitation, sizeof lifeline->invitation, MSG_NOSIGNAL) == sizeof lifeline->invitation;
  if (!lifeline->proven) Close(&lifeline->socket);
}

void LifelineKeepAlive(const Lifeline *lifeline)
{
  if (lifeline->proven) send(lifeline->socket, &(char){KEEP_ALIVE}, 1, MSG_NOSIGNAL);
}

void LifelineLetGo(Lifeline *lifeline)
{
  if (lifeline->proven) send(lifeline->socket, &(char){LET_GO}, 1, MSG_NOSIGNAL);
  lifeline->proven = false;
  Close(&lifeline->socket);
}
