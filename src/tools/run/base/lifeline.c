#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>
#include "tools/run/base/lifeline.h"

enum {
  KEEP_ALIVE   = '.',
  LET_GO       = '!',
  CALL_SECONDS = 5,
  MOST_CALLERS = 512 /* beyond the hosts' number; the oldest then makes room */
};

typedef struct {
  Invitation invitation;
  int        socket;
  bool       cut;
} Line;

struct Lifelines {
  int          listener, hosts;
  Line        *lines; /* one for each host, and a last one whose secret is that of the watchers */
  Switchboard *watchers;
  int         *callers; /* that have not yet sent a secret */
  int          callerCount, nextCaller;
};

Lifelines *LifelinesOpen(int hosts, Switchboard *watchers)
{
  struct sockaddr_in own      = {.sin_family = AF_INET};
  int                listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

  if (listener < 0 || listen(listener, SOMAXCONN) || getsockname(listener, (struct sockaddr *)&own, &(socklen_t){sizeof own})) {
    Close(&listener);
    return NULL;
  }
  Lifelines *all = Allocate(1, sizeof *all);

  *all = (Lifelines){
    listener, hosts, Allocate(hosts + 1, sizeof(Line)), watchers, Allocate(hosts + MOST_CALLERS, sizeof(int)), hosts + MOST_CALLERS, 0};
  for (int i = 0; i < all->callerCount; i++) all->callers[i] = -1;
  for (int host = 0; host <= hosts; host++) {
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

char *LifelinesInviteWatchers(const Lifelines *all)
{
  const unsigned char *bytes = (const unsigned char *)&all->lines[all->hosts].invitation;
  char                 digits[2 * sizeof(Invitation) + 1];

  for (size_t i = 0; i < sizeof(Invitation); i++) snprintf(digits + 2 * i, 3, "%02x", bytes[i]);
  return Text("%s%s", digits, OwnHostName());
}

void LifelinesPrepare(const Lifelines *all, Poller *poller)
{
  PollerAdd(poller, all->listener, POLLIN);
  for (int i = 0; i < all->callerCount; i++) PollerAdd(poller, all->callers[i], POLLIN);
  for (int host = 0; host < all->hosts; host++) PollerAdd(poller, all->lines[host].socket, POLLIN);
}

/* A caller sends its invitation back in one small packet. */
static void Identify(Lifelines *all, int *caller)
{
  Invitation shown;
  unsigned   difference = 0;

  if (read(*caller, &shown, sizeof shown) == sizeof shown && shown.host >= 0 && shown.host <= all->hosts) {
    Line *line = &all->lines[shown.host];

    for (size_t i = 0; i < sizeof shown.secret; i++) difference |= shown.secret[i] ^ line->invitation.secret[i];
    if (!difference && shown.host == all->hosts) {
      SwitchboardAdd(all->watchers, *caller, -1);
      *caller = -1;
    } else if (!difference && line->invitation.port) {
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

int LifelineCall(const char text[])
{
  Invitation       invitation;
  struct addrinfo *addresses;
  int              connection = -1;
  char             port[8];

  for (size_t i = 0; i < sizeof invitation; i++, text += 2)
    if (strlen(text) < 2 || sscanf(text, "%2hhx", (unsigned char *)&invitation + i) != 1) return -1;
  snprintf(port, sizeof port, "%u", invitation.port);
  if (getaddrinfo(text, port, &(struct addrinfo){.ai_family = AF_INET, .ai_socktype = SOCK_STREAM}, &addresses)) return -1;
  for (const struct addrinfo *address = addresses; address && connection < 0; address = address->ai_next) {
    connection = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    setsockopt(connection, SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){.tv_sec = CALL_SECONDS}, sizeof(struct timeval));
    /* The monitor greets a caller whom it has let in. */
    if (connect(connection, address->ai_addr, address->ai_addrlen) ||
        send(connection, &invitation, sizeof invitation, MSG_NOSIGNAL) != sizeof invitation ||
        poll(&(struct pollfd){connection, POLLIN, 0}, 1, 1000 * CALL_SECONDS) <= 0 || recv(connection, &(char){0}, 1, 0) != 1)
      Close(&connection);
  }
  freeaddrinfo(addresses);
  return connection;
}
